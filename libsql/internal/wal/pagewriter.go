package wal

// maxRun is the most that a pageWriter writes at a time. It is a multiple of every page size.
const maxRun = 1 << 20

// pageWriter writes a checkpoint's pages to the file, with one write for each run of consecutive
// pages. A run of maxRun bytes is written in the background, while the caller fills the next.
// The writes never overlap, and keep their order.
type pageWriter struct {
	db       *DB
	pageSize int
	pacer    SyncPacer
	// run holds the pages from first on that are not written yet.
	run   []byte
	first uint32
	// written gets the outcome of the write in the background, and is nil if there is none.
	// spare is the buffer of that write.
	written chan error
	spare   []byte
}

// newPageWriter returns a writer for so many pages. The caller must call finish, also after an error.
func (db *DB) newPageWriter(pageSize, pages int) *pageWriter {
	return &pageWriter{db: db, pageSize: pageSize, pacer: SyncPacer{Sync: db.file.Sync}, run: make([]byte, 0, min(maxRun, pages*pageSize))}
}

// add has fill put a page into the writer's buffer.
func (w *pageWriter) add(page uint32, fill func(data []byte) error) error {
	continues := page == w.first+uint32(len(w.run)/w.pageSize)
	if !continues || len(w.run) == maxRun {
		if err := w.flush(); err != nil {
			return err
		}
		w.first = page
	}
	end := len(w.run) + w.pageSize
	if err := fill(w.run[len(w.run):end]); err != nil {
		return err
	}
	w.run = w.run[:end]
	return nil
}

func (w *pageWriter) flush() error {
	run, offset := w.run, (int64(w.first)-1)*int64(w.pageSize)
	w.run = w.run[:0]
	if err := w.wait(); err != nil || len(run) == 0 {
		return err
	}
	write := func() error { return w.db.writeFile(&w.pacer, run, offset, w.pageSize) }
	if len(run) < maxRun {
		return write()
	}
	if w.spare == nil {
		w.spare = make([]byte, 0, maxRun)
	}
	w.run, w.spare = w.spare, w.run
	written := make(chan error, 1)
	w.written = written
	go func() { written <- write() }()
	return nil
}

// wait returns the outcome of the write in the background, if there is one.
func (w *pageWriter) wait() error {
	if w.written == nil {
		return nil
	}
	defer func() { w.written = nil }()
	return <-w.written
}

// finish writes the last run, and returns once no write is in progress.
func (w *pageWriter) finish() error {
	if err := w.flush(); err != nil {
		return err
	}
	return w.wait()
}
