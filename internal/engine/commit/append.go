package commit

import (
	"context"
	"fmt"

	"github.com/walstore/walstore/internal/format"
)

// Append is one atomic batch on its way into a log. It comes from a pool, so a steady
// append allocates nothing. End it with Enqueue, or with Submit and Release.
type Append struct{ request *request }

// NewAppend begins a batch. Without sync, it is finished once it is written.
func (l *Log) NewAppend(sync bool) Append { return Append{l.queue.newRequest(reqAppend, l, sync)} }

// Add adds an entry. An index of 0 means the next one.
func (a Append) Add(e format.Entry) { a.request.Entries = append(a.request.Entries, e) }

// Submit returns when the batch is stored.
func (a Append) Submit() error { return a.request.encodeAndSubmit(false) }

// Placed yields the index and the id of each entry, after Submit.
func (a Append) Placed(yield func(index uint64, id format.ID) bool) { a.request.Placed(yield) }

// Release returns the batch to its pool.
func (a Append) Release() { a.request.release() }

// Enqueue copies the batch into the queue, and returns its last index without waiting for the commit.
func (a Append) Enqueue(ctx context.Context) (uint64, error) {
	r := a.request
	r.async = true
	if err := r.encode(false); err != nil {
		a.Release()
		return 0, err
	}
	r.memory = requestMemory + r.Memory()
	return r.log.queue.enqueue(ctx, r)
}

// AppendOptions adjusts one [Log.AppendExact].
type AppendOptions struct {
	// NoSync lets the append return once it is written.
	NoSync bool
	// Zstd compresses database pages, whatever the store's option says.
	Zstd bool
	// CommitIndex, if not 0, is stored atomically with the entries.
	CommitIndex uint64
	// FrameIDs, if not nil, has the record id of each database page appended to it.
	FrameIDs *[]uint64
}

// AppendExact stores entries atomically under the indexes that they carry, even 0.
func (l *Log) AppendExact(entries []format.Entry, o AppendOptions) error {
	r := l.queue.newRequest(reqAppend, l, !o.NoSync)
	defer r.release()
	r.exact = true
	r.Entries = append(r.Entries, entries...)
	if o.CommitIndex != 0 {
		r.control = format.Control{Op: format.OpCommitIndex, Log: l.ID, Number: o.CommitIndex}
	}
	err := r.encodeAndSubmit(o.Zstd)
	if err == nil && o.FrameIDs != nil {
		*o.FrameIDs = r.AppendPageIDs(*o.FrameIDs)
	}
	return err
}

// encode checks the entries of an append and turns them into records.
func (r *request) encode(zstdPages bool) error {
	config := &r.log.queue.config
	if err := r.Check(config.MaxEntrySize); err != nil {
		return fmt.Errorf("log %q: %w", r.log.Name, err)
	}
	if r.async {
		r.CopyInput()
	}
	if err := r.Encode(0, r.log.flags(), config.Compression, zstdPages || config.Compression == format.Zstd); err != nil {
		return err
	}
	return r.encrypt()
}

func (r *request) encodeAndSubmit(zstdPages bool) error {
	if err := r.encode(zstdPages); err != nil {
		return err
	}
	return r.log.queue.submit(r)
}
