package engine

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

const (
	// A segment is mostly dead if less than one part in sparseRatio of its
	// records is live.
	sparseRatio = 4
	// garbageAllowance, in segments, leaves a busy log that deletes from its
	// front alone: its oldest segment is about to go anyway.
	garbageAllowance = 2
	// minGain is the least room that is worth moving entries for.
	minGain = 1 << 20
	// damageRetry is the pause before a segment that could not be read is tried again.
	damageRetry = time.Minute
)

// pressure says how much the store should do for room.
type pressure uint8

const (
	// busy empties only segments that are mostly dead.
	busy pressure = iota
	// quiet also packs the entries whose record ids nobody relies on.
	quiet
	// tight does so beside appends, and moves plain entries for less garbage.
	tight
)

// victim is a segment that takes more room than its entries would if they were moved.
type victim struct {
	seq        uint64
	size, cost int64
	active     bool
}

// victims returns the segments to empty, best first, and the room to be gained
// from them all. The active one comes last. Each frees half as much again as its
// copy takes, so moving always comes to an end.
func (j *janitor) victims(p pressure) (list []victim, gain int64) {
	j.cat.RLock()
	defer j.cat.RUnlock()
	live := j.cat.Usage()
	muchGarbage := j.garbage(live) > garbageAllowance*j.space.SegmentLimit()+2*j.checkpointSize()
	for _, seg := range j.cat.Segments {
		u, needed := live[seg.Seq]
		v := victim{seq: seg.Seq, size: seg.Size(), cost: int64(u.Cost) + format.PageSize, active: seg == j.cat.Active()}
		if j.config.PagePerHeader {
			v.cost += int64(u.Entries) * format.PageSize
		}
		// An early roll would shorten a retention that counts segments.
		mayRoll := p >= quiet && (!needed || j.cat.CountingSegments == 0 || j.health.full.Load())
		candidate := v.active && mayRoll || !v.active && needed
		pays := 2*v.size >= 3*v.cost
		if !candidate || !pays || j.postponed(seg.Seq) {
			continue
		}
		mostlyDead := muchGarbage && seg.Seq < j.published.Start && u.Bytes*sparseRatio < seg.Stored
		mayChangeIDs := u.Plain == 0 || j.config.PackPlain
		// Frames that each start a page would be copied just as sparse.
		staysSparse := u.Framed > 0 && j.config.PagePerHeader
		packable := p >= quiet && mayChangeIDs && !staysSparse
		partlyDead := p == tight && 3*u.Bytes <= 2*seg.Stored
		if mostlyDead || packable || partlyDead {
			list = append(list, v)
			gain = gain + v.size - v.cost
		}
	}
	rank := func(v victim) float64 {
		if v.active {
			return 1
		}
		return float64(v.cost) / float64(v.size)
	}
	slices.SortStableFunc(list, func(a, b victim) int { return cmp.Compare(rank(a), rank(b)) })
	if p == busy || muchGarbage {
		return list, max(gain, j.worthwhile())
	}
	return list, gain
}

// garbage returns the room that dead records take in sealed segments that are still needed.
func (j *janitor) garbage(live map[uint64]catalog.Use) (bytes int64) {
	for _, seg := range j.cat.Segments {
		if u, needed := live[seg.Seq]; needed && seg.Seq < j.published.Start && !j.postponed(seg.Seq) {
			share := min(1, float64(u.Bytes)/float64(max(seg.Stored, 1)))
			bytes += int64((1 - share) * float64(seg.Size()))
		}
	}
	return bytes
}

// worthwhile returns the gain that pays for moving, and for the checkpoint that
// follows. The caller holds the catalog's lock.
func (j *janitor) worthwhile() int64 {
	return min(minGain, j.space.SegmentLimit()/2) + 2*j.checkpointSize()
}

// compact empties about one segment's worth of victims.
func (j *janitor) compact() error {
	list, gain := j.victims(j.pressure())
	j.cat.RLock()
	worthwhile := j.worthwhile()
	j.cat.RUnlock()
	if gain < worthwhile {
		return nil
	}
	var done int64
	for i, v := range list {
		alone := v.active && i > 0
		tooLittle := v.active && v.size-v.cost < worthwhile
		if alone || tooLittle || done >= j.space.SegmentLimit() || j.crew.stopping() {
			break
		}
		if err := j.empty(v); err != nil {
			return err
		}
		done += v.size
	}
	if done > 0 {
		j.wake.ring()
	}
	return nil
}

// empty moves a victim's entries. Damage is reported, and concerns that segment alone.
func (j *janitor) empty(v victim) error {
	if v.active {
		if err := j.do(reqRoll); err != nil {
			return err
		}
	}
	err := j.evacuate(v.seq)
	if errors.Is(err, format.ErrCorrupt) {
		j.damaged[v.seq] = time.Now().Add(damageRetry)
		j.health.note(err)
		return nil
	}
	return err
}

func (j *janitor) postponed(seq uint64) bool {
	until, damaged := j.damaged[seq]
	return damaged && time.Now().Before(until)
}

// replaceDamaged empties and frees the damaged segments whose entries can all be read.
func (j *janitor) replaceDamaged() error {
	segments := j.medic.takeReadable()
	for _, seq := range segments {
		j.cat.RLock()
		active := j.cat.Active().Seq == seq
		j.cat.RUnlock()
		// Its file is not reused.
		j.damaged[seq] = time.Time{}
		if err := j.empty(victim{seq: seq, active: active}); err != nil {
			return err
		}
	}
	if len(segments) == 0 {
		return nil
	}
	// Until a checkpoint lies beyond them, an Open would replay the damage.
	if slices.Max(segments) >= j.published.Start {
		if err := j.checkpoint(false); err != nil {
			return err
		}
	}
	return j.free()
}
