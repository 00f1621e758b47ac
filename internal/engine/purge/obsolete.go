package purge

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

// A record is obsolete if it holds any user data that the catalog does not have in that
// record: an entry that was deleted, moved or never completed, the name of a dropped log, or
// a key or value that the state no longer has. In an encrypted store, so is an entry that is
// not under the current key, and a keyring other than the current one. In doubt a record
// counts as obsolete.

// errObsolete ends a scan early.
var errObsolete = errors.New("found an obsolete record")

// hasObsolete reports whether a sealed segment has an obsolete record, or damage that could hide one.
func (p *Purger) hasObsolete(ctx context.Context, seg *catalog.Segment) (bool, error) {
	u := p.Upkeep
	sc := disk.NewScanner(u.Dir, u.Catalog.StoreID())
	defer sc.Close()
	s := segmentScan{catalog: u.Catalog, store: u.Catalog.StoreID(), segment: seg.Seq, ring: p.Ring}
	sc.Pace = func(int) error {
		if s.obsolete {
			return errObsolete
		}
		return p.interrupted(ctx)
	}
	damage, err := sc.VerifySegment(seg, func(c *format.Chunk, _ int) {
		for i := 0; i < len(c.Records) && !s.obsolete; i++ {
			s.obsolete = !s.current(&c.Records[i])
		}
	})
	if s.obsolete {
		return true, nil
	}
	unfinishedCheckpoint := len(s.checkpoint) > 0
	return len(damage) > 0 || unfinishedCheckpoint, err
}

// segmentScan compares the records of one segment, in order, with the catalog.
type segmentScan struct {
	catalog        *catalog.Shared
	store, segment uint64
	ring           *crypt.Ring
	// checkpoint has the fragments so far of a copy of a checkpoint.
	checkpoint []byte
	obsolete   bool
}

// current reports whether the next record is sure not to be obsolete.
func (s *segmentScan) current(r *format.Record) bool {
	switch {
	case r.Damaged:
		return false
	case r.Kind == format.KindEntry:
		return !s.stale(r) && catalog.Query(s.catalog, func(c *catalog.Catalog) bool { return s.entriesLive(c, r) })
	case format.Op(r.Type) == format.OpCheckpoint:
		return s.checkpointCurrent(r)
	}
	control, err := format.DecodeControl(&r.Header, r.Payload)
	return err == nil && catalog.Query(s.catalog, func(c *catalog.Catalog) bool { return controlCurrent(c, &control) })
}

// stale reports whether a record of entries must be encrypted again. A later fragment need
// not tell, since its entry is moved for the sake of the first.
func (s *segmentScan) stale(r *format.Record) bool {
	if s.ring == nil || !r.Flags.Begins() {
		return false
	}
	if r.Flags&format.FlagEncrypted == 0 {
		return true
	}
	m, err := payload.ParseMessage(&r.Header, r.Payload)
	// A repair without the key copies a compressed record whole, with any deleted entries in it.
	hidesEntries := m.Header.Entries() > r.Entries()
	return err != nil || hidesEntries || !s.ring.IsCurrent(m.Bytes)
}

// entriesLive reports whether a record belongs to live entries only.
func (s *segmentScan) entriesLive(c *catalog.Catalog, r *format.Record) bool {
	log := c.Log(r.Log)
	if log == nil {
		return false
	}
	var loc catalog.Location
	if r.Entries() == 0 {
		// This is a later fragment. If its entry was deleted or moved, a live entry of that
		// index starts after it. If it is from a move that a crash cut short, the live
		// entry ends before it.
		found := log.Extents.Locate(r.Index, &loc)
		return found && loc.At < r.At && log.Extents[log.Extents.Find(r.Index)].Touches(s.segment)
	}
	for n := range uint64(r.Entries()) {
		if !log.Extents.Locate(r.Index+n, &loc) || loc.At != r.At {
			return false
		}
	}
	return true
}

// controlCurrent reports whether the catalog still has the name, key, value or keyring in a control.
func controlCurrent(c *catalog.Catalog, control *format.Control) bool {
	log := c.Log(control.Log)
	switch control.Op {
	case format.OpDrop, format.OpDropThrough, format.OpDropFrom, format.OpCommitIndex, format.OpRetention:
		return true // These hold only numbers.
	case format.OpCreate:
		return log != nil && log.Name == string(control.Key)
	case format.OpSet:
		return log != nil && hasValue(log, control.Key, control.Value)
	case format.OpKeyring:
		return c.Keyring != nil && bytes.Equal(control.Value, c.Keyring.Control().Value)
	}
	return false
}

func hasValue(log *catalog.Log, key, value []byte) bool {
	current, ok := log.Value(key)
	return ok && bytes.Equal(current, value)
}

// checkpointCurrent takes a fragment of a copy of a checkpoint. With the last one, it reports
// whether the catalog still has all names, keys and values in the copy, and its keyring.
func (s *segmentScan) checkpointCurrent(r *format.Record) bool {
	if r.Flags.Begins() && len(s.checkpoint) > 0 {
		return false // A crash cut the previous copy short.
	}
	s.checkpoint = append(s.checkpoint, r.Payload...)
	if !r.Flags.Ends() {
		return true
	}
	old, err := catalog.DecodeCheckpoint(s.store, s.checkpoint)
	s.checkpoint = nil
	if err != nil {
		return false
	}
	return catalog.Query(s.catalog, func(c *catalog.Catalog) bool {
		stateChanged := slices.ContainsFunc(old.SortedLogs(), func(was *catalog.Log) bool { return !stateKept(was, c.Log(was.ID)) })
		return !stateChanged && !c.Keyring.Supersedes(old.Keyring)
	})
}

// stateKept reports whether a log, which is nil if it was dropped, still has all the state that it had.
func stateKept(was, now *catalog.Log) bool {
	if now == nil {
		return false
	}
	for _, key := range was.Keys() {
		if value, _ := was.Value([]byte(key)); !hasValue(now, []byte(key), value) {
			return false
		}
	}
	return true
}
