package dbarchive

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
)

// Prefix begins the name of every object but CURRENT.
const Prefix = "db/"

const currentName = "CURRENT"

// state is a dbsource.State as the archive stores it. time is in nanoseconds since 1970.
type state struct {
	position        uint64
	time            int64
	pageSize, pages uint32
	checksum        uint64
}

func stateOf(s dbsource.State, at int64) state {
	return state{s.Position, at, s.PageSize, s.Pages, s.Checksum}
}

func (s state) bytes() int64 { return int64(s.pageSize) * int64(s.pages) }

func (s state) moment() Moment { return Moment{s.position, time.Unix(0, s.time).UTC()} }

type kind uint8

const (
	kindManifest kind = iota
	kindBase
	kindDelta
)

var (
	extensions = [...]string{"manifest", "base", "delta"}
	validName  = regexp.MustCompile(`^` + Prefix + `(\d{10})-[0-9a-f]{16}\.(manifest|base|delta)$`)
)

// reference identifies an object and its contents.
type reference struct {
	kind kind
	// epoch is the catalog's when the upload began, and id is random.
	epoch  uint32
	id     uint64
	size   int64
	sha256 [sha256.Size]byte
}

func (r reference) name() string {
	return fmt.Sprintf("%s%010d-%016x.%s", Prefix, r.epoch, r.id, extensions[r.kind])
}

// epochOf returns the epoch in an object's name, or false if the name is not one of this package's.
func epochOf(name string) (uint32, bool) {
	match := validName.FindStringSubmatch(name)
	if match == nil {
		return 0, false
	}
	epoch, err := strconv.ParseUint(match[1], 10, 32)
	return uint32(epoch), err == nil
}

// IsObject reports whether a name is that of a base, a delta or a manifest.
func IsObject(name string) bool { return validName.MatchString(name) }

// object is a base or a delta.
type object struct {
	reference
	// rawSize is the size before compression.
	rawSize int64
	// level is 0 for a delta as it was uploaded, and grows with each merge.
	level uint32
	// startTime is the time of a delta's first transaction. For a base it is the uploader's clock,
	// uncorrected, which tells the base's age even after the clock has stepped back.
	startTime int64
	// last is the state of a base, or that after a delta's last transaction.
	last state
}

type span struct {
	number uint32
	// database is the feed's ID, or empty if that is unknown. reason says why the span before does not continue.
	database, reason string
	// endTime is the time up to which the span has every transaction.
	endTime int64
	// objects is in the order of positions, and begins with a base.
	objects []object
}

func (s *span) last() state { return s.objects[len(s.objects)-1].last }

// ofAnother reports whether the span is known to belong to another database than the one with that ID.
func (s *span) ofAnother(id string) bool { return s.database != "" && id != "" && s.database != id }

// lastBase returns the index at which the last chain begins.
func (s *span) lastBase() int {
	at := len(s.objects) - 1
	for s.objects[at].kind != kindBase {
		at--
	}
	return at
}

// catalog is the contents of an archive. One that is shared is never changed.
type catalog struct {
	// sequence counts the writes of CURRENT, so that no two have the same contents.
	sequence uint64
	epoch    uint32
	// manifest has all of spans, except for the last span's endTime and its last tail objects.
	manifest reference
	tail     int
	// proof belongs to the newest state.
	proof []byte
	// spans is oldest first, and has none only if nothing has been published.
	spans []span
}

func (c *catalog) newest() *span { return &c.spans[len(c.spans)-1] }

// span returns the span of that number, or nil.
func (c *catalog) span(number uint32) *span {
	for i := range c.spans {
		if c.spans[i].number == number {
			return &c.spans[i]
		}
	}
	return nil
}

// resumeState returns the newest state as the feed knows it.
func (c *catalog) resumeState() dbsource.State {
	s := c.newest().last()
	return dbsource.State{Position: s.position, Time: s.moment().Time, PageSize: s.pageSize, Pages: s.pages, Checksum: s.checksum, Proof: c.proof}
}

// sameEnd reports whether two catalogs end in the same state of the same span.
func (c *catalog) sameEnd(other *catalog) bool {
	if len(c.spans) == 0 || len(other.spans) == 0 {
		return len(c.spans) == len(other.spans)
	}
	a, b := c.newest(), other.newest()
	return a.number == b.number && a.last().position == b.last().position
}

// clone returns a copy in which spans can be changed. Their lists of objects are still shared,
// so a change replaces such a list.
func (c *catalog) clone() *catalog {
	copied := *c
	copied.spans = slices.Clone(c.spans)
	return &copied
}

// references returns the objects that the catalog needs.
func (c *catalog) references() map[reference]bool {
	all := make(map[reference]bool)
	for _, s := range c.spans {
		all[c.manifest] = true
		for _, o := range s.objects {
			all[o.reference] = true
		}
	}
	return all
}

// names returns the names of those objects.
func (c *catalog) names() map[string]bool {
	all := make(map[string]bool)
	for r := range c.references() {
		all[r.name()] = true
	}
	return all
}
