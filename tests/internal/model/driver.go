package model

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/raftadapter"
)

// Driver runs operations on a real store: raft groups through the adapter, and
// other logs through the root API.
type Driver struct {
	Store   *walstore.Store
	dir     string
	options []walstore.Option
}

var keyNames = []string{"a", "b"}

// WithKey puts a store under the key "a" or "b", and has the other as a previous key.
func WithKey(name string) walstore.Option {
	const keySize = 32
	key := func(name string) []byte { return bytes.Repeat([]byte(name), keySize) }
	return walstore.WithEncryptionKey(key(name), key(keyNames[0]), key(keyNames[1]))
}

// Open opens the store, without logging.
func Open(dir string, options ...walstore.Option) (*Driver, error) {
	d := &Driver{dir: dir, options: append(slices.Clone(options), walstore.WithLogger(hclog.NewNullLogger()))}
	var err error
	d.Store, err = walstore.Open(dir, d.options...)
	return d, err
}

// Close closes the store, if it is open.
func (d *Driver) Close() error {
	if d.Store == nil {
		return nil
	}
	return d.Store.Close()
}

// Do runs one operation.
func (d *Driver) Do(op Op) error {
	switch {
	case op.Kind == Reopen:
		if op.Key != "" {
			d.options = append(d.options, WithKey(op.Key))
		}
		closeErr := d.Close()
		var err error
		d.Store, err = walstore.Open(d.dir, d.options...)
		return errors.Join(closeErr, err)
	case op.Kind == Sync:
		return d.Store.Sync(context.Background())
	case op.Kind == Purge:
		return d.Store.Purge(context.Background())
	case op.Kind == Drop:
		return d.Store.DropLog(op.Log)
	case op.Kind == SaveSnapshot || op.Kind == CancelSnapshot || op.Kind == RemoveSnapshot:
		return d.doSnapshot(op)
	case IsRaft(op.Log):
		return d.doRaft(op)
	}
	l, err := d.Store.OpenLog(op.Log)
	if err != nil {
		return err
	}
	switch op.Kind {
	case Append:
		var positions []walstore.Position
		if positions, err = l.AppendBatch(op.Entries); err == nil && positions[len(positions)-1].Index != op.Entries[len(op.Entries)-1].Index {
			err = fmt.Errorf("append returned positions %v", positions)
		}
	case Enqueue:
		var last uint64
		if last, err = l.Enqueue(context.Background(), op.Entries...); err == nil {
			err = l.Commit(context.Background(), last)
		}
		l.Resume()
	case Delete:
		err = l.DeleteRange(op.First, op.Last)
	case Set:
		err = l.Set([]byte(op.Key), []byte(op.Value))
	case Retain:
		err = l.SetRetention(walstore.Retention{Segments: 2})
	}
	return err
}

func (d *Driver) doRaft(op Op) error {
	group, err := raftadapter.New(d.Store, op.Log)
	if err != nil {
		return err
	}
	defer group.Close()
	switch op.Kind {
	case Append:
		var logs []*raft.Log
		for _, e := range op.Entries {
			logs = append(logs, &raft.Log{Index: e.Index, Term: e.Term, Type: raft.LogType(e.Type), Data: e.Value, Extensions: e.Key, AppendedAt: e.Time})
		}
		return errors.Join(group.StageCommitIndex(op.Commit), group.StoreLogs(logs))
	case Delete:
		return group.DeleteRange(op.First, op.Last)
	case Set:
		return group.Set([]byte(op.Key), []byte(op.Value))
	}
	return nil
}

// Read returns all that the store holds.
func (d *Driver) Read() (State, error) {
	state := State{}
	for _, info := range d.Store.Logs() {
		log, err := d.readLog(info)
		// Retention may delete entries ahead of the reader.
		for errors.Is(err, walstore.ErrDeleted) && log.Retained {
			log, err = d.readLog(info)
		}
		if err == nil && IsRaft(info.Name) {
			err = d.readRaft(info.Name, &log)
		}
		if err != nil {
			return nil, err
		}
		state[info.Name] = log
	}
	return state, nil
}

func (d *Driver) readLog(info walstore.LogInfo) (Log, error) {
	log := Log{Values: map[string]string{}, Retained: info.Retention != walstore.Retention{}}
	l, err := d.Store.Log(info.Name)
	if err != nil {
		return log, err
	}
	for e, err := range l.Entries(0) {
		if err != nil {
			return log, err
		}
		log.Entries = append(log.Entries, e)
	}
	if first, last := log.Bounds(); !log.Retained && (first != info.First || last != info.Last || uint64(len(log.Entries)) != info.Entries) {
		return log, fmt.Errorf("log has %d entries %d..%d but reports %+v", len(log.Entries), first, last, info)
	}
	if err := readOtherWays(l, log); err != nil {
		return log, err
	}
	if log.Snapshots, err = readSnapshots(l); err != nil {
		return log, err
	}
	keys, err := l.Keys()
	for _, key := range keys {
		value, getErr := l.Get(key)
		log.Values[string(key)], err = string(value), errors.Join(err, getErr)
	}
	return log, err
}

// readOtherWays checks the last entries backward and by record id.
func readOtherWays(l *walstore.Log, log Log) error {
	n := len(log.Entries)
	for e, err := range l.Backward(math.MaxUint64) {
		n--
		if err != nil || n < len(log.Entries)-3 {
			return err
		}
		byID, err := l.ReadID(e.ID)
		if errors.Is(err, walstore.ErrNotFound) {
			// That is right only if the entry has just been moved or has expired.
			if byID, err = l.Read(e.Index); byID.ID == e.ID {
				return fmt.Errorf("entry %d is not found by its id", e.Index)
			} else if errors.Is(err, walstore.ErrNotFound) && log.Retained {
				return nil
			}
		}
		if err != nil || n < 0 || !SameEntry(&e, &log.Entries[n]) || !SameEntry(&e, &byID) {
			return errors.Join(err, fmt.Errorf("entry %d differs backward or by id", e.Index))
		}
	}
	return nil
}

// readRaft adds the commit index, and checks that the adapter shows the same.
func (d *Driver) readRaft(name string, log *Log) error {
	group, err := raftadapter.New(d.Store, name)
	if err != nil {
		return err
	}
	defer group.Close()
	first, err1 := group.FirstIndex()
	last, err2 := group.LastIndex()
	log.Commit, err = group.GetCommitIndex()
	if err := errors.Join(err, err1, err2); err != nil {
		return err
	}
	if wantFirst, wantLast := log.Bounds(); first != wantFirst || last != wantLast {
		return fmt.Errorf("adapter has %d..%d, the log %d..%d", first, last, wantFirst, wantLast)
	}
	var got raft.Log
	for i := range log.Entries {
		if err := group.GetLog(log.Entries[i].Index, &got); err != nil {
			return err
		}
		e := walstore.Entry{Index: got.Index, Term: got.Term, Type: uint8(got.Type), Value: got.Data, Key: got.Extensions, Time: got.AppendedAt}
		if !SameEntry(&e, &log.Entries[i]) {
			return fmt.Errorf("adapter and log differ at %d", e.Index)
		}
	}
	if err := group.GetLog(last+1, &got); last < math.MaxUint64 && !errors.Is(err, raft.ErrLogNotFound) {
		return fmt.Errorf("index past the end: %w", errors.Join(err, errors.New("want ErrLogNotFound")))
	}
	return nil
}
