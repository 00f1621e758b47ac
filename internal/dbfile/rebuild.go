package dbfile

import "github.com/RoaringBitmap/roaring/v2"

// difference is a page whose hash in an intact block of the table's file is not that of its content.
type difference struct {
	page         uint32
	stored, read uint64
}

// Adopt makes the table describe the database file as it is.
func (t *Table) Adopt() error { return t.rehash(func(difference) {}) }

// rehash replaces every hash by that of the page in the database file.
func (t *Table) rehash(differs func(difference)) error {
	buf := make([]byte, min(pagesPerBlock, t.pages)*t.PageSize)
	for number := range t.blocks {
		first := uint32(number*pagesPerBlock + 1)
		count := int(min(pagesPerBlock, t.pages-first+1))
		read, err := t.hashBlock(number, count, buf)
		if err != nil {
			return err
		}
		if number == 0 && !t.isExcluded(1) {
			t.noteHeader(buf)
		}
		for at := 0; at < count && t.blocks[number].stored; at++ {
			if stored, err := t.Hash(first + uint32(at)); err == nil && stored != read[at] {
				differs(difference{first + uint32(at), stored, read[at]})
			}
		}
		t.replaceBlock(number, &read)
		if !t.resident() && (number+1)%blocksPerIO == 0 {
			t.Flush() // to free the blocks
		}
	}
	return nil
}

func (t *Table) replaceBlock(number int, h *hashes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := &t.blocks[number]
	t.sum += h.sum() - b.sum
	b.hashes, b.sum = h, h.sum()
	t.markDirty(number)
}

// Rebuild tries to make a table that does not add up to sum do so, and reports whether it does.
// If not, the database file is not what the record says, and nothing tells at which pages.
//
// For each page there are two candidates, the hash of its content and the stored hash. Three
// choices among them are tried, and the sum proves which is right:
//
//   - The content's throughout, if the database file is sound.
//   - The stored hash wherever its block is intact, if the table is current but has rotted.
//   - The content's for all pages but one, if the table is stale and that one page has rotted.
func (t *Table) Rebuild(sum uint64) (bool, error) {
	var differences []difference
	var total uint64
	loadedLabel := t.label
	err := t.rehash(func(d difference) {
		differences = append(differences, d)
		total += d.read - d.stored
	})
	excess := t.sum - sum
	if err != nil || excess == 0 {
		return err == nil, err
	}
	allStoredAreRight := total == excess
	for _, d := range differences {
		isOnlyRottedPage := d.read-d.stored == excess
		if !allStoredAreRight && !isOnlyRottedPage {
			continue
		}
		if err := t.setHash(d.page, d.stored); err != nil {
			return false, err
		}
		if d.page == 1 {
			t.label = loadedLabel
		}
		if t.sum == sum {
			break
		}
	}
	return t.sum == sum, nil
}

// Matches reports whether data is what a page should hold. Every verification of a page ends here.
func (t *Table) Matches(page uint32, data []byte) (bool, error) {
	want, err := t.Hash(page)
	return err == nil && HashPage(page, data) == want, err
}

// Scan reads the pages from first to last, and returns those that do not match their hashes.
// It leaves out excluded ones. Like Hash it may be called at any time, but beside a checkpoint it
// can return pages that are sound.
func (t *Table) Scan(first, last uint32) (*roaring.Bitmap, error) {
	const ioSize = 256 << 10
	damaged, size := roaring.New(), int64(t.PageSize)
	t.mu.RLock()
	excluded := t.excluded
	t.mu.RUnlock()
	buf := make([]byte, max(0, min(ioSize, (int64(last)-int64(first)+1)*size)))
	for page := int64(first); page <= int64(last); {
		data := buf[:min(int64(len(buf)), (int64(last)-page+1)*size)]
		if err := t.Database.Read(data, (page-1)*size); err != nil {
			return nil, err
		}
		for ; len(data) > 0; data, page = data[size:], page+1 {
			if excluded != nil && excluded.Contains(uint32(page)) {
				continue
			}
			if ok, err := t.Matches(uint32(page), data[:size]); err != nil {
				return nil, err
			} else if !ok {
				damaged.Add(uint32(page))
			}
		}
	}
	return damaged, nil
}
