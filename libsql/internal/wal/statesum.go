package wal

// checksumAt does nothing if more than these are in the log, or would be cut off the file.
const (
	maxSummedLogBytes = 16 << 20
	maxSummedCutPages = 16 << 10
)

// checksumAt returns the sum of the pages' hashes after the transaction at index, as a checkpoint up to
// there would compute it. It reads pages as a connection does, so a restore that matches it has
// what the database's readers saw, whatever the feed and the archive did with the transactions.
//
// It returns 0, for unknown, if a checkpoint is running or has reached index, if a page cannot be
// read, or if the work would hold up the next checkpoint for long.
func (f *Feed) checksumAt(index uint64) uint64 {
	db := f.db
	if !db.fileMu.TryLock() {
		return 0
	}
	defer db.fileMu.Unlock()
	_, _, err := f.view()
	db.mu.RLock()
	frames := db.index.frames
	db.mu.RUnlock()
	s := db.saved
	// A checkpoint that failed may have taken pages out of the table.
	tableIsCurrent := db.table != nil && s.target == 0 && !s.restoring && db.table.Sum() == s.hash
	if err != nil || !tableIsCurrent || int64(frames)*int64(s.pageSize) > maxSummedLogBytes {
		return 0
	}
	p := db.plan(index)
	if p.target != index || int64(s.pages)-int64(p.pageCount) > maxSummedCutPages {
		return 0
	}
	replaced := p.dirty.Clone()
	replaced.AddRange(uint64(p.pageCount)+1, uint64(s.pages)+1)
	sum, data := s.hash, make([]byte, s.pageSize)
	for it := replaced.Iterator(); it.HasNext(); {
		old, err := db.table.Hash(it.Next())
		if err != nil {
			return 0
		}
		sum -= old
	}
	for it := p.dirty.Iterator(); it.HasNext(); {
		page := it.Next()
		if err := db.readPage(page, index, data); err != nil {
			return 0
		}
		sum += hashPage(page, data)
	}
	return sum
}
