package commit

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

// An entry's index is part of what its encryption authenticates. So a caller that knows
// the indexes encrypts before it joins the queue, beside the commit in progress. The
// entries of other callers get their indexes in the queue, and the writer encrypts those
// straight into their chunks. That saves a copy, so it is also done for an append that
// finds no commit in progress.

// EnableEncryption has the queue encrypt all entries from now on. With a nil ring it refuses
// those that are not encrypted already. No request may be in progress.
func (q *Queue) EnableEncryption(ring *crypt.Ring) {
	q.ring, q.encrypted = ring, true
	q.committer.writer.controlFlags = format.FlagEncrypted
}

// encrypt encrypts a request's encoded entries, or marks them for the writer to encrypt. It
// does nothing in a clear store.
func (r *request) encrypt() error {
	q := r.log.queue
	if !q.encrypted {
		return nil
	}
	if err := r.PlanEncryption(q.ring, crypt.Log{ID: r.log.ID, Name: r.log.Name}); err != nil {
		return err
	}
	indexesKnown := r.exact || r.kind != reqAppend || !slices.ContainsFunc(r.Entries, lacksIndex)
	runsAtOnce := r.kind == reqAppend && !q.isCommitting()
	// An enqueued batch would hold twice the memory while it waits.
	if indexesKnown && !r.async && !runsAtOnce {
		r.EncryptAll()
	}
	return nil
}

func (q *Queue) isCommitting() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.committing
}

func lacksIndex(e format.Entry) bool { return e.Index == 0 }

// putEncrypted is put for an item that has yet to be encrypted.
func (w *writer) putEncrypted(b *payload.Batch, it *payload.Item, more bool) format.ID {
	size := it.EncryptedSize()
	if size > format.MaxFragment {
		return w.put(&it.Header, &format.Payload{b.Encrypted(it)}, it, more)
	}
	h := it.Header
	h.Length = uint32(size)
	if more {
		h.Flags |= format.FlagProvisional
	}
	if w.err != nil || !w.makeRoom(&h, it) {
		return 0
	}
	b.EncryptInto(w.builder.NextPayload(&h), it)
	at := w.builder.Add(&h, new(format.Payload))
	w.records = append(w.records, format.Record{Header: h, At: at})
	w.expected -= h.Size()
	return at.ID(h.Size())
}

// Rewrite is a new form of a value in a log's state.
type Rewrite struct {
	Log           uint32
	Key, Old, New []byte
	// adds says that the key is new, and has no old value.
	adds bool
}

// RewriteValues stores values, and a keyring unless that is nil, atomically. It leaves out
// each value that is no longer the old one. It fails on a full disk.
func (q *Queue) RewriteValues(keyring *format.Keyring, values []Rewrite) error {
	r := q.newRequest(reqRewrite, nil, true)
	r.rewrites = values
	if keyring != nil {
		r.control = keyring.Control()
	}
	return q.run(r)
}

// ReplaceKey atomically sets a new key of the log's state and removes an old one. It then
// writes the tail mark, as [Queue.Control] does, but it fails on a full disk.
func (l *Log) ReplaceKey(old, key, value []byte) error {
	r := l.queue.newRequest(reqRewrite, l, true)
	r.rewrites = []Rewrite{{Log: l.ID, Key: key, New: value, adds: true}}
	r.control = format.Control{Op: format.OpUnset, Log: l.ID, Key: old}
	return l.queue.runAndMark(r)
}

// resolveRewrite drops the values that have changed, and applies the limit on state.
func (r *request) resolveRewrite(cat *catalog.Catalog) error {
	r.rewrites = slices.DeleteFunc(slices.Clone(r.rewrites), func(v Rewrite) bool {
		l := cat.Log(v.Log)
		if l == nil {
			return true
		}
		value, ok := l.Value(v.Key)
		unchanged := ok && bytes.Equal(value, v.Old)
		return !unchanged && !v.adds
	})
	growth := 0
	for _, v := range r.rewrites {
		growth += len(v.New) - len(v.Old)
		r.Bytes += format.MaxHeaderSize + len(v.Key) + len(v.New)
	}
	if growth > 0 && cat.StateSize+growth > format.MaxStateSize {
		return fmt.Errorf("%w: the names, keys and encrypted values of a store may take %d bytes in all", format.ErrTooLarge, format.MaxStateSize)
	}
	return nil
}

// putRewrites places the values of a request, which come before its control.
func (w *writer) putRewrites(r *request) {
	for i, v := range r.rewrites {
		more := i < len(r.rewrites)-1 || r.control.Op != 0
		w.putControl(&format.Control{Op: format.OpSet, Log: v.Log, Key: v.Key, Value: v.New}, more)
	}
}
