package wal

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/frames"
)

var errRestoring = fmt.Errorf("%w: the database is being restored from a snapshot", ErrBusy)

// raftSnapshotHeader starts a raft snapshot. Every page follows, and then the sum of their
// hashes in 8 bytes. Numbers are little-endian. Index is the last entry that the pages include.
// A historyRecord may come last, where earlier releases have stopped reading.
type raftSnapshotHeader struct {
	Magic           [4]byte
	PageSize, Pages uint32
	Index           uint64
}

var raftSnapshotMagic = [4]byte{'W', 'S', 'S', '1'}

// OpenReader returns a connection with a snapshot of the head. The caller must close it.
func (r *Replica) OpenReader() (*Conn, error) {
	c := r.newConn()
	if _, err := c.BeginRead(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	var ok bool
	if c.history, ok = r.historyAt(c.snapshot); !ok {
		c.history.last = state{index: c.snapshot, Header: frames.Header{PageSize: r.pageSize(), PageCount: c.pageCount}}
	}
	return c, nil
}

// WriteRaftSnapshot writes the connection's snapshot in the form that Restore reads.
// The connection must come from OpenReader.
func (c *Conn) WriteRaftSnapshot(w io.Writer) error { return c.writeRaftSnapshot(w, c.history) }

// WriteRaftSnapshotAs is WriteRaftSnapshot for a recovered cluster, in which the last transaction
// gets another index and term.
func (c *Conn) WriteRaftSnapshotAs(w io.Writer, index, term uint64) error {
	history := c.history
	history.last.index = index
	if history.last.checksumKnown() {
		history.last.Term = term
	}
	return c.writeRaftSnapshot(w, history)
}

func (c *Conn) writeRaftSnapshot(w io.Writer, history historyRecord) error {
	out := bufio.NewWriterSize(w, ioSize)
	var sum uint64
	err := binary.Write(out, binary.LittleEndian, raftSnapshotHeader{raftSnapshotMagic, c.db.pageSize(), c.pageCount, history.last.index})
	if err == nil {
		err = c.writePages(context.Background(), out, func(page uint32, data []byte) { sum += hashPage(page, data) })
	}
	if err != nil {
		return err
	}
	_, err = out.Write(append(binary.LittleEndian.AppendUint64(nil, sum), history.encode()...))
	return errors.Join(err, out.Flush())
}

// Restore replaces the database by a raft snapshot. With keepNewer it does nothing if the file
// already has all that the raft snapshot has. Reads from open snapshots fail from then on.
//
// The file is overwritten in place, so the saved state first says that it is being restored.
// After a crash or an error the database cannot be read until raft has restored it again.
func (r *Replica) Restore(in io.Reader, keepNewer bool) error { return r.restore(in, keepNewer, nil) }

// Rebuild replaces the database by a raft snapshot, and then applies the log's entries from first
// through last. The database cannot be read until it has them all, so no reader goes back in time.
// The caller must keep Apply and Restore from running meanwhile.
func (r *Replica) Rebuild(in io.Reader, first, last uint64) error {
	return r.restore(in, false, func() error {
		for index := first; index <= last; index++ {
			if err := r.applyStored(index, errRestoring); err != nil {
				return err
			}
		}
		return nil
	})
}

// applyStored applies an entry from the log, if it holds frames and is not one that every node skips.
func (r *Replica) applyStored(index uint64, expected error) error {
	stored, err := r.log.Read(index)
	if err != nil {
		return fmt.Errorf("raft entry %d: %w", index, err)
	}
	if err := r.apply(index, stored.Term, stored.Value, expected); !errors.Is(err, ErrStale) {
		return err
	}
	return nil
}

// restore implements Restore. It calls replay, unless that is nil, before it lets readers in again.
func (r *Replica) restore(in io.Reader, keepNewer bool, replay func() error) error {
	var h raftSnapshotHeader
	if err := binary.Read(in, binary.LittleEndian, &h); err != nil {
		return fmt.Errorf("snapshot header: %w", err)
	}
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if h.Magic != raftSnapshotMagic || h.PageSize != r.saved.pageSize || h.Pages == 0 {
		return fmt.Errorf("%w: not a snapshot of a database with %d-byte pages", walstore.ErrUnsupported, r.saved.pageSize)
	}
	if keepNewer && !r.saved.restoring && r.saved.applied >= h.Index {
		return nil
	}
	if err := r.save(fileState{pageSize: h.PageSize, restoring: true}); err != nil {
		return err
	}
	r.restoreMu.Lock()
	r.mu.Lock()
	for c := range r.conns {
		c.expired = true
	}
	r.failure, r.index = errRestoring, pageIndex{}
	r.headBeforeRestore = max(r.headBeforeRestore, r.head.index)
	r.endPartial()
	r.supersedePending()
	r.mu.Unlock()
	r.restoreMu.Unlock()

	sum, err := r.overwriteFile(in, h)
	if err != nil {
		return fmt.Errorf("restore snapshot: %w", err)
	}
	history, err := readHistory(in, h)
	if err != nil {
		return fmt.Errorf("restore snapshot: %w", err)
	}
	if err := r.saveHistory(history); err != nil {
		return err
	}
	r.stamp = r.file.Stamp()
	if err := r.save(fileState{applied: h.Index, pageSize: h.PageSize, pages: h.Pages, hash: sum, stamp: r.stamp}); err != nil {
		return err
	}
	r.mu.Lock()
	r.origin, r.head, r.states = history.origin, history.last, []state{history.last}
	r.mu.Unlock()
	if replay != nil {
		if err := replay(); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failure, r.headBeforeRestore = nil, 0
	r.wakeWatchers()
	return nil
}

// CannotApply returns why Apply would fail for any entry, or nil.
func (r *Replica) CannotApply() error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.failure
}

// Restoring reports whether a Restore has begun to overwrite the file, and has not finished.
func (r *Replica) Restoring() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return errors.Is(r.failure, errRestoring)
}

// overwriteFile copies the pages of a raft snapshot to the file, syncs it, and returns its hash.
func (db *DB) overwriteFile(r io.Reader, h raftSnapshotHeader) (sum uint64, err error) {
	size, total := int64(h.PageSize), int64(h.Pages)*int64(h.PageSize)
	db.setTable(dbfile.New(db.tableConfig(h.PageSize)))
	defer db.table.Flush()
	buf := make([]byte, ioSize)
	pacer := SyncPacer{Sync: db.file.Sync}
	for offset := int64(0); offset < total; offset += ioSize {
		data := buf[:min(ioSize, total-offset)]
		if _, err := io.ReadFull(r, data); err != nil {
			return 0, err
		}
		for at := int64(0); at < int64(len(data)); at += size {
			if err := db.table.Put(uint32((offset+at)/size)+1, data[at:at+size]); err != nil {
				return 0, err
			}
		}
		if err := db.writeFile(&pacer, data, offset, int(size)); err != nil {
			return 0, err
		}
	}
	sum = db.table.Sum()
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
