package engine

import (
	"sync"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// refresher keeps a read-only store up with the process that writes.
type refresher struct {
	dir      disk.Dir
	cat      *catalog.Catalog
	reader   *read.Reader
	tolerant bool
	// changed is called when any log may have changed.
	changed func()

	// mu guards the rest. Its holder alone changes the catalog.
	mu sync.Mutex
	// mark is the writer's tail mark as it was at that time.
	mark *disk.Mark
	at   time.Time
	// shrank says that segments may have died since they were last looked for.
	shrank bool
}

// refresh does nothing if the last one began within fresh.
func (r *refresher) refresh(fresh time.Duration) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reader.Closed() {
		return disk.ErrClosed
	}
	if time.Since(r.at) < fresh {
		return nil
	}
	r.at = time.Now()
	copies, err := r.dir.ReadMarks()
	if err != nil {
		return err
	}
	mark, _ := disk.NewestMark(copies, r.cat.StoreID)
	if !r.canReadOn(mark) || r.readOn() != nil || r.cat.Sequence < mark.Sequence {
		return r.reload(false)
	}
	r.mark = mark
	return nil
}

// canReadOn reports whether all that is new under a mark is in further chunks. A new
// generation may have replaced chunks that were read, and spilled controls are not
// in the segments at all.
func (r *refresher) canReadOn(mark *disk.Mark) bool {
	if mark == nil || mark.Generation != r.mark.Generation {
		return false
	}
	return mark.Counter == r.mark.Counter || len(mark.Spilled)+len(r.mark.Spilled) == 0
}

// recheck is a [read.Recheck]. The store may have shown a commit that then failed,
// which the tail mark tells only a moment later. So with thorough set it loads
// everything again if the mark does not cover all that it has seen.
func (r *refresher) recheck(thorough bool) (reloaded bool, err error) {
	if err := r.refresh(0); err != nil || !thorough {
		return false, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cat.Sequence <= r.mark.Sequence {
		return false, nil
	}
	return true, r.reload(true)
}

// readOn applies the chunks that were written since the last look.
func (r *refresher) readOn() error {
	cat := r.cat
	sc := disk.NewScanner(r.dir, cat.StoreID)
	defer sc.Close()
	before := cat.Sequence
	for {
		c, seq, err := sc.Next(cat)
		if _, bad := disk.AsBadChunk(err); bad || err == nil && c.FirstDamaged() != nil {
			break
		} else if err != nil {
			return err
		}
		cat.Lock()
		shrank, err := cat.Apply(seq, cat.Active().BaseFor(seq), c)
		cat.Unlock()
		if err != nil {
			return err
		}
		r.shrank = r.shrank || shrank
	}
	if cat.Sequence != before {
		r.changed()
	}
	if r.shrank && !cat.InBatch() {
		r.shrank = false
		r.forgetDead()
	}
	return nil
}

// forgetDead lets go of what the writer may have freed.
func (r *refresher) forgetDead() {
	r.cat.Lock()
	live, active := r.cat.Usage(), r.cat.Active().Seq
	gone := func(seq uint64) bool {
		_, needed := live[seq]
		return !needed && seq != active
	}
	r.cat.RemoveSegments(func(seg *catalog.Segment) bool { return gone(seg.Seq) })
	r.cat.Unlock()
	r.reader.ForgetSegments(gone)
}

// reload replaces the catalog's contents, with suspect set because a read failed.
func (r *refresher) reload(suspect bool) error {
	found, err := load.Load(r.dir, load.Options{Live: true, Tolerant: r.tolerant})
	if err != nil {
		return err
	}
	if len(found.Damage) > 0 {
		return found.Damage[0]
	}
	if found.Catalog.StoreID != r.cat.StoreID {
		return r.dir.Corrupt(disk.CurrentName, 0, "the directory now holds another store")
	}
	// A new generation may have overwritten chunks that nothing vouched for.
	newGeneration := found.Mark.Generation != r.mark.Generation || suspect && found.Catalog.Generation != r.cat.Generation
	showedUnvouched := r.cat.Sequence > r.mark.Sequence
	r.cat.Lock()
	r.cat.Adopt(found.Catalog, newGeneration && showedUnvouched)
	r.cat.Unlock()
	r.mark = found.Mark
	r.at = time.Now()
	r.reader.Forget()
	r.changed()
	return nil
}
