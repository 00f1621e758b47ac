package dbarchive

// CURRENT and a manifest are each a wire envelope around varints:
//
//	CURRENT    sequence | epoch | the manifest's reference | end time | proof | count | object ...
//	manifest   count | span ...
//	span       number | database | reason | end time | count | object ...
//	object     reference | raw size | level | start time | position | time | page size | pages | checksum
//	reference  kind | epoch | id | size | SHA-256

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
)

const (
	currentMagic  = "WSDC"
	manifestMagic = "WSDM"
	formatVersion = 1

	// maxTail is how many deltas CURRENT lists. That many always fit in maxCurrentSize.
	maxTail         = 24
	maxCurrentSize  = 4096
	maxManifestSize = 256 << 20
	// minObjectSize is a lower bound of an encoded object's size.
	minObjectSize = sha256.Size
)

// IsCurrent reports whether data, the object CURRENT, belongs to a database's archive.
func IsCurrent(data []byte) bool { return bytes.HasPrefix(data, []byte(currentMagic)) }

// validSize reports whether a database can have that size. An empty one needs no page size.
func (s state) validSize() bool {
	return frames.ValidPageSize(s.pageSize) || s.pageSize == 0 && s.pages == 0
}

// follows reports whether a transaction can lead from the state before to s.
func (s state) follows(before state) bool {
	samePageSize := s.pageSize == before.pageSize || before.pages == 0
	return s.position > before.position && s.time >= before.time && samePageSize
}

func writeReference(w *wire.Writer, r reference) {
	w.Uint(uint64(r.kind), uint64(r.epoch), r.id, uint64(r.size))
	w.Bytes(r.sha256[:])
}

func readReference(r *wire.Reader) reference {
	ref := reference{kind: kind(r.Max(uint64(kindDelta))), epoch: r.Uint32(), id: r.Uint(), size: int64(r.Max(math.MaxInt64 - 1))}
	sum := r.Bytes()
	r.Require(len(sum) == sha256.Size)
	copy(ref.sha256[:], sum)
	return ref
}

func writeObjects(w *wire.Writer, objects []object) {
	w.Uint(uint64(len(objects)))
	for _, o := range objects {
		writeReference(w, o.reference)
		w.Uint(uint64(o.rawSize), uint64(o.level), uint64(o.startTime))
		w.Uint(o.last.position, uint64(o.last.time), uint64(o.last.pageSize), uint64(o.last.pages), o.last.checksum)
	}
}

func readObjects(r *wire.Reader) []object {
	objects := make([]object, r.Count(minObjectSize))
	for i := range objects {
		o := object{reference: readReference(r), rawSize: int64(r.Max(math.MaxInt64 - 1)), level: r.Uint32(), startTime: int64(r.Uint())}
		o.last = state{r.Uint(), int64(r.Uint()), r.Uint32(), r.Uint32(), r.Uint()}
		r.Require(o.kind != kindManifest && o.last.validSize())
		objects[i] = o
	}
	return objects
}

func (c *catalog) encodeCurrent() []byte {
	var w wire.Writer
	newest := c.newest()
	w.Uint(c.sequence, uint64(c.epoch))
	writeReference(&w, c.manifest)
	w.Uint(uint64(newest.endTime))
	w.Bytes(c.proof)
	writeObjects(&w, newest.objects[len(newest.objects)-c.tail:])
	return wire.WrapVersion(currentMagic, formatVersion, 0, 0, w)
}

// current is a decoded CURRENT. Its catalog lacks the spans.
type current struct {
	catalog
	endTime int64
	deltas  []object
}

func decodeCurrent(data []byte) (*current, error) {
	_, _, body, err := wire.UnwrapVersion(currentMagic, formatVersion, 0, data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	c := &current{catalog: catalog{sequence: r.Uint(), epoch: r.Uint32(), manifest: readReference(r)}}
	c.endTime, c.proof, c.deltas = int64(r.Uint()), r.Bytes(), readObjects(r)
	c.tail = len(c.deltas)
	r.Require(c.manifest.kind == kindManifest && c.manifest.size <= maxManifestSize)
	r.Require(len(c.proof) <= dbsource.MaxProof && c.tail <= maxTail)
	return c, r.Done()
}

func encodeManifest(spans []span) []byte {
	var w wire.Writer
	w.Uint(uint64(len(spans)))
	for _, s := range spans {
		w.Uint(uint64(s.number))
		w.Bytes([]byte(s.database))
		w.Bytes([]byte(s.reason))
		w.Uint(uint64(s.endTime))
		writeObjects(&w, s.objects)
	}
	return wire.WrapVersion(manifestMagic, formatVersion, 0, 0, w)
}

func decodeManifest(data []byte) ([]span, error) {
	_, _, body, err := wire.UnwrapVersion(manifestMagic, formatVersion, 0, data)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	spans := make([]span, r.Count(minObjectSize))
	r.Require(len(spans) > 0)
	for i := range spans {
		s := span{number: r.Uint32(), database: string(r.Bytes()), reason: string(r.Bytes()), endTime: int64(r.Uint()), objects: readObjects(r)}
		r.Require(len(s.objects) > 0 && s.objects[0].kind == kindBase && inOrder(s.objects))
		r.Require(s.number > 0 && (i == 0 || s.number > spans[i-1].number))
		spans[i] = s
	}
	return spans, r.Done()
}

// inOrder reports whether each object continues the one before.
func inOrder(objects []object) bool {
	for i := 1; i < len(objects); i++ {
		o, before := &objects[i], objects[i-1].last
		if o.kind == kindBase && o.last.position != before.position || o.kind == kindDelta && !o.last.follows(before) {
			return false
		}
	}
	return true
}

// join returns the catalog that CURRENT and the spans of its manifest make up.
func (c *current) join(spans []span) (*catalog, error) {
	joined := c.catalog
	joined.spans = slices.Clone(spans)
	newest := joined.newest()
	newest.endTime = c.endTime
	newest.objects = slices.Concat(newest.objects, c.deltas)
	if !inOrder(newest.objects[len(newest.objects)-c.tail-1:]) {
		return nil, errors.New("its deltas do not continue the manifest")
	}
	return &joined, nil
}
