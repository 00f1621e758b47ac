package walstore

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/walstore/walstore/internal/format"
)

// The names in a store's directory. Everything else there is left alone.
const (
	segmentSuffix  = ".seg"
	indexSuffix    = ".idx"
	manifestPrefix = "MANIFEST-"
	currentName    = "CURRENT"
	currentTemp    = "CURRENT.tmp"
	reserveName    = "RESERVE"
	rewriteName    = "REWRITE"
	quarantineName = "quarantine"
	numberDigits   = 20
)

var markNames = [2]string{"TAIL-0", "TAIL-1"}

func segmentName(seq uint64) string { return fmt.Sprintf("%0*d%s", numberDigits, seq, segmentSuffix) }
func indexName(seq uint64) string   { return fmt.Sprintf("%0*d%s", numberDigits, seq, indexSuffix) }
func manifestName(n uint64) string  { return fmt.Sprintf("%s%0*d", manifestPrefix, numberDigits, n) }

// parseName returns the number in a name of the form prefix, 20 digits, suffix.
func parseName(name, prefix, suffix string) (uint64, bool) {
	digits, hasPrefix := strings.CutPrefix(name, prefix)
	digits, hasSuffix := strings.CutSuffix(digits, suffix)
	if !hasPrefix || !hasSuffix || len(digits) != numberDigits {
		return 0, false
	}
	n, err := strconv.ParseUint(digits, 10, 63)
	return n, err == nil
}

// listing is the store's numbered files, each kind in ascending order.
type listing struct {
	segments, indexes, manifests []uint64
	hasCurrent                   bool
}

// directory is a store's directory and the means to reach it.
type directory struct {
	*options
	dir string
}

func (d directory) path(name string) string       { return filepath.Join(d.dir, name) }
func (d directory) segmentPath(seq uint64) string { return d.path(segmentName(seq)) }

func (d directory) list() (listing, error) {
	names, err := d.fs.List(d.dir)
	var l listing
	for _, name := range names {
		if n, ok := parseName(name, "", segmentSuffix); ok {
			l.segments = append(l.segments, n)
		} else if n, ok := parseName(name, "", indexSuffix); ok {
			l.indexes = append(l.indexes, n)
		} else if n, ok := parseName(name, manifestPrefix, ""); ok {
			l.manifests = append(l.manifests, n)
		}
		l.hasCurrent = l.hasCurrent || name == currentName
	}
	return l, err
}

func (d directory) corrupt(name string, offset int64, reason string) *format.Damage {
	return &format.Damage{File: d.path(name), Offset: offset, Reason: reason}
}
