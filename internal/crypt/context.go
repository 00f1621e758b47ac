package crypt

import (
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// Context is GCM's additional data: what a message is and where it belongs. It has no
// address, so a repair can copy a message to another segment without the key.
type Context []byte

// Each context starts with one of these, so that no message passes for another kind.
const (
	purposeEntry = iota + 1
	purposeValue
	purposeSnapshot
	purposeKeyring
)

// Log identifies a log. Neither field is enough: the id is in the records, and the name
// is what users ask for.
type Log struct {
	ID   uint32
	Name string
}

func (l Log) start(buf []byte, purpose uint64) wire.Writer {
	w := wire.Writer(buf[:0])
	w.Uint(purpose, uint64(l.ID), uint64(len(l.Name)))
	return append(w, l.Name...)
}

// EntryContext returns the context of a record's payload. It reuses buf.
func (l Log) EntryContext(buf []byte, h *format.Header) Context {
	w := l.start(buf, purposeEntry)
	w.Uint(h.Index, h.Term, uint64(h.Type), uint64(h.Flags.ContentFlags()))
	return Context(w)
}

// ValueContext returns the context of a value in the log's state.
func (l Log) ValueContext(key []byte) Context {
	w := l.start(nil, purposeValue)
	w.Bytes(key)
	return Context(w)
}

func (l Log) snapshotContext(record format.Snapshot) Context {
	record.Secrets = ""
	return Context(append(l.start(nil, purposeSnapshot), record.Value()...))
}

func keyringContext(stored *format.Keyring) Context {
	var w wire.Writer
	w.Uint(purposeKeyring)
	stored.WriteClearFields(&w)
	return Context(w)
}
