package crypt

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// Ring is an opened keyring. It never changes, and is safe for concurrent use.
type Ring struct {
	stored  *format.Keyring
	current *dataKey
	retired map[uint32]*dataKey
	clear   Allowance
}

// Allowance lists what a store held in the clear when encryption was turned on. Without
// it, anyone could put a clear payload in place of an encrypted one. The values of the
// logs' state need none, since they are all encrypted at once.
type Allowance struct {
	// A clear entry must start before this page, and have no higher index than LastIndex
	// has for its log. The page protects an index that is used again or whose entry is
	// moved. The index protects later entries from a forged record in an early page.
	Before    uint64
	LastIndex map[uint32]uint64
	Snapshots map[SnapshotID]bool
}

// SnapshotID identifies a snapshot in its store.
type SnapshotID struct {
	Log                uint32
	Term, Index, Nonce uint64
}

// IDOf returns the identity of a log's snapshot.
func IDOf(log uint32, record format.Snapshot) SnapshotID {
	return SnapshotID{log, record.Term, record.Index, record.Nonce}
}

func compareIDs(a, b SnapshotID) int {
	return cmp.Or(cmp.Compare(a.Log, b.Log), cmp.Compare(a.Term, b.Term), cmp.Compare(a.Index, b.Index), cmp.Compare(a.Nonce, b.Nonce))
}

// Stored returns the keyring in the form in which it is stored.
func (r *Ring) Stored() *format.Keyring { return r.stored }

// AllowsClearEntry reports whether the entry of a log and index may lie at an address in the clear.
func (r *Ring) AllowsClearEntry(log uint32, index uint64, at format.Address) bool {
	last, listed := r.clear.LastIndex[log]
	return listed && index <= last && at.Page() < r.clear.Before
}

// AllowsClear reports whether the keyring accepts any clear entry or snapshot.
func (r *Ring) AllowsClear() bool { return len(r.clear.LastIndex)+len(r.clear.Snapshots) > 0 }

// AllowsStale reports whether the keyring accepts any data that is clear or under a retired key.
func (r *Ring) AllowsStale() bool { return r.AllowsClear() || len(r.retired) > 0 }

// WithoutStale returns the keyring that follows r, without the retired keys and the allowance.
func (r *Ring) WithoutStale() (*Ring, error) {
	next := &Ring{current: r.current}
	return next, next.encode(r.stored.Serial+1, r.stored.Wrapped)
}

// encode sets r.stored.
func (r *Ring) encode(serial uint64, wrapped []byte) error {
	var w wire.Writer
	w.Uint(uint64(len(r.retired)))
	for _, id := range slices.Sorted(maps.Keys(r.retired)) {
		w.Uint(uint64(id))
		w.Bytes(r.retired[id].secret())
	}
	w.Uint(uint64(len(r.clear.LastIndex)))
	for _, log := range slices.Sorted(maps.Keys(r.clear.LastIndex)) {
		w.Uint(uint64(log), r.clear.LastIndex[log])
	}
	w.Uint(uint64(len(r.clear.Snapshots)))
	for _, s := range slices.SortedFunc(maps.Keys(r.clear.Snapshots), compareIDs) {
		w.Uint(uint64(s.Log), s.Term, s.Index, s.Nonce)
	}
	if size := len(wrapped) + len(w) + Overhead; size > format.MaxKeyringSize {
		return fmt.Errorf("%w: the keyring would take %d bytes for %d retired keys, %d logs and %d snapshots in the clear, and the limit is %d",
			format.ErrTooLarge, size, len(r.retired), len(r.clear.LastIndex), len(r.clear.Snapshots), format.MaxKeyringSize)
	}
	r.stored = &format.Keyring{Serial: serial, KeyID: r.current.id, Wrapped: wrapped, ClearBefore: r.clear.Before}
	r.stored.Secrets = r.Encrypt(w, keyringContext(r.stored))
	return nil
}

// openRing opens a keyring, given its current data key.
func openRing(stored *format.Keyring, current *dataKey) (*Ring, error) {
	secrets, err := current.decrypt(slices.Clone(stored.Secrets), keyringContext(stored))
	if err != nil {
		return nil, err
	}
	ring := &Ring{stored: stored, current: current}
	return ring, ring.decodeSecrets(secrets)
}

func (r *Ring) decodeSecrets(secrets []byte) (err error) {
	r.retired = make(map[uint32]*dataKey)
	r.clear = Allowance{Before: r.stored.ClearBefore, LastIndex: make(map[uint32]uint64), Snapshots: make(map[SnapshotID]bool)}
	in := wire.NewReader(secrets)
	for range in.Count(2 + KeySize) {
		id, secret := in.Uint32(), in.Bytes()
		if !in.Require(len(secret) == KeySize) {
			break
		}
		if r.retired[id], err = newDataKey(id, secret); err != nil {
			return err
		}
	}
	for range in.Count(2) {
		log := in.Uint32()
		r.clear.LastIndex[log] = in.Uint()
	}
	for range in.Count(4) {
		r.clear.Snapshots[SnapshotID{Log: in.Uint32(), Term: in.Uint(), Index: in.Uint(), Nonce: in.Uint()}] = true
	}
	return in.Done()
}
