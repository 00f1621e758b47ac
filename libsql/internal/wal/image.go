package wal

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

var errRestoring = fmt.Errorf("%w: the database is being restored from a snapshot", ErrBusy)

// A raft snapshot is this header, every page, and the 8-byte sum of their hashes.
type imageHeader struct {
	Magic           [4]byte
	PageSize, Pages uint32
	Index           uint64
}

var imageMagic = [4]byte{'W', 'S', 'S', '1'}

// WriteImage streams the connection's snapshot as a raft snapshot.
func (c *Conn) WriteImage(w io.Writer) error {
	c.db.mu.RLock()
	h := imageHeader{imageMagic, c.db.head.PageSize, c.pageCount, c.snapshot}
	c.db.mu.RUnlock()
	out := bufio.NewWriterSize(w, ioSize)
	page := make([]byte, h.PageSize)
	err := binary.Write(out, binary.LittleEndian, h)
	var sum uint64
	for n := uint32(0); n < h.Pages && err == nil; n++ {
		if err = c.Read(n+1, page); err == nil {
			sum += hashPage(n+1, page)
			_, err = out.Write(page)
		}
	}
	if err != nil {
		return err
	}
	return errors.Join(binary.Write(out, binary.LittleEndian, sum), out.Flush())
}

// Restore replaces the database by a raft snapshot, unless keepNewer is set and
// it is already that far. Open snapshots fail from then on. After a crash the
// database cannot be read until raft has restored it again.
func (db *DB) Restore(r io.Reader, keepNewer bool) error {
	var h imageHeader
	if err := binary.Read(r, binary.LittleEndian, &h); err != nil {
		return fmt.Errorf("snapshot header: %w", err)
	}
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	if h.Magic != imageMagic || h.PageSize != db.saved.pageSize || h.Pages == 0 {
		return fmt.Errorf("%w: not a snapshot of a database with %d-byte pages", walstore.ErrUnsupported, db.saved.pageSize)
	}
	if keepNewer && !db.saved.restoring && db.saved.applied >= h.Index {
		return nil
	}
	if err := db.save(fileState{pageSize: h.PageSize, restoring: true}); err != nil {
		return err
	}
	db.restoring.Lock()
	db.mu.Lock()
	db.epoch++
	db.broken, db.index, db.chain = errRestoring, pageIndex{}, chain{}
	db.renew()
	db.mu.Unlock()
	db.restoring.Unlock()

	sum, err := db.copyImage(r, h)
	if err != nil {
		return fmt.Errorf("restore snapshot: %w", err)
	}
	db.stamp = db.file.Stamp()
	if err := db.save(fileState{applied: h.Index, pageSize: h.PageSize, pages: h.Pages, hash: sum, stamp: db.stamp}); err != nil {
		return err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.broken, db.head = nil, head{index: h.Index, Header: frames.Header{PageSize: h.PageSize, PageCount: h.Pages}}
	return nil
}

func (db *DB) copyImage(r io.Reader, h imageHeader) (sum uint64, err error) {
	size, total := int64(h.PageSize), int64(h.Pages)*int64(h.PageSize)
	buf := make([]byte, ioSize)
	out := pacedFile{File: db.file}
	for offset := int64(0); offset < total; offset += ioSize {
		data := buf[:min(ioSize, total-offset)]
		if _, err := io.ReadFull(r, data); err != nil {
			return 0, err
		}
		for at := int64(0); at < int64(len(data)); at += size {
			sum += hashPage(uint32((offset+at)/size)+1, data[at:at+size])
		}
		if err := out.Write(data, offset, int(size)); err != nil {
			return 0, err
		}
	}
	var want uint64
	if err := binary.Read(r, binary.LittleEndian, &want); err != nil {
		return 0, err
	}
	if sum != want {
		return 0, fmt.Errorf("%w: snapshot checksum mismatch", walstore.ErrCorrupt)
	}
	if err := db.file.Truncate(total); err != nil {
		return 0, err
	}
	return sum, db.file.Sync()
}
