package engine

import (
	"sync"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// refresher keeps a read-only store up to date with the process that writes. Usually it
// applies the chunks that were added since its last look. Where that cannot be enough,
// it loads the whole store again.
type refresher struct {
	dir      disk.Dir
	cat      *catalog.Shared
	reader   *read.Reader
	tolerant bool
	// check can refuse a store that was loaded again.
	check func(*load.Result) error
	// changed is called when any log may have changed.
	changed func()

	// mu guards the rest. Only its holder changes the catalog.
	mu sync.Mutex
	// mark is the writer's tail mark as it was last read, at the time at.
	mark *disk.Mark
	at   time.Time
	// shrank says that segments may have died since they were last looked for.
	shrank bool
}

// refresh updates the catalog, unless that was last done less than maxAge ago.
func (r *refresher) refresh(maxAge time.Duration) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reader.Closed() {
		return disk.ErrClosed
	}
	if time.Since(r.at) < maxAge {
		return nil
	}
	r.at = time.Now()
	copies, err := r.dir.ReadMarks()
	if err != nil {
		return err
	}
	mark, _ := disk.NewestMark(copies, r.cat.StoreID())
	if !r.canCatchUp(mark) || r.catchUp() != nil || r.cat.Tip().Sequence < mark.Sequence {
		return r.reload(false)
	}
	r.mark = mark
	return nil
}

// canCatchUp reports whether applying further chunks is enough, given the writer's tail
// mark. It is not after a change of generation, which may have overwritten chunks that
// were already applied, nor if the mark's spilled controls have changed, since those
// are in no chunk.
func (r *refresher) canCatchUp(mark *disk.Mark) bool {
	if mark == nil || mark.Generation != r.mark.Generation {
		return false
	}
	return mark.Counter == r.mark.Counter || len(mark.Spilled)+len(r.mark.Spilled) == 0
}

// recheck is a [read.Recheck]. The store may have shown a commit that then failed and
// was overwritten, and the tail mark shows that only a moment later. So with thorough
// set, it loads everything again if it has applied chunks that the mark does not
// confirm.
func (r *refresher) recheck(thorough bool) (reloaded bool, err error) {
	if err := r.refresh(0); err != nil || !thorough {
		return false, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cat.Tip().Sequence <= r.mark.Sequence {
		return false, nil
	}
	return true, r.reload(true)
}

// catchUp applies the chunks that were written since the last look.
func (r *refresher) catchUp() error {
	sc := disk.NewScanner(r.dir, r.cat.StoreID())
	defer sc.Close()
	before := r.cat.Tip().Sequence
	for {
		tip := r.cat.Tip()
		c, seq, err := sc.Next(tip)
		if _, bad := disk.AsBadChunk(err); bad || err == nil && c.FirstDamaged() != nil {
			break
		} else if err != nil {
			return err
		}
		applied, err := r.cat.Apply(catalog.PlacedChunk{Chunk: *c, Segment: seq, Base: tip.Active.BaseFor(seq)})
		if err != nil {
			return err
		}
		r.shrank = r.shrank || applied.Shrank
	}
	if r.cat.Tip().Sequence != before {
		r.changed()
	}
	if r.shrank && !catalog.Query(r.cat, (*catalog.Catalog).InBatch) {
		r.shrank = false
		r.forgetDead()
	}
	return nil
}

// forgetDead forgets the dead segments and closes their files, since the writer may
// have freed them.
func (r *refresher) forgetDead() {
	live, active := r.cat.Usage(), r.cat.Tip().Active.Seq
	gone := func(seq uint64) bool {
		_, needed := live[seq]
		return !needed && seq != active
	}
	r.cat.RemoveSegments(func(seg *catalog.Segment) bool { return gone(seg.Seq) })
	r.reader.ForgetSegments(gone)
}

// reload loads the store again, and replaces the catalog.
func (r *refresher) reload(afterFailedRead bool) error {
	found, err := load.Load(r.dir, load.Options{Live: true, Tolerant: r.tolerant})
	if err != nil {
		return err
	}
	if len(found.Damage) > 0 {
		return found.Damage[0]
	}
	if found.Catalog.StoreID != r.cat.StoreID() {
		return r.dir.Corrupt(disk.CurrentName, 0, "the directory now holds another store")
	}
	// Encryption is never turned off, and without a keyring any clear data would be accepted.
	wasEncrypted := catalog.Query(r.cat, func(c *catalog.Catalog) bool { return c.Keyring != nil })
	if wasEncrypted && found.Catalog.Keyring == nil {
		return r.dir.Corrupt(disk.CurrentName, 0, "the store was encrypted, and no longer is")
	}
	if err := r.check(found); err != nil {
		return err
	}
	// A new generation may have overwritten unconfirmed chunks whose entries were
	// already shown.
	newGeneration := found.Mark.Generation != r.mark.Generation || afterFailedRead && found.Catalog.Generation != r.cat.Tip().Generation
	showedUnconfirmed := r.cat.Tip().Sequence > r.mark.Sequence
	r.cat.Replace(found.Catalog, newGeneration && showedUnconfirmed)
	r.mark = found.Mark
	r.at = time.Now()
	r.reader.Forget()
	r.changed()
	return nil
}
