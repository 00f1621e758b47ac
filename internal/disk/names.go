package disk

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/walstore/walstore/internal/format"
)

// The names in a store's directory, apart from those of [format.Snapshot]. Everything else there is left alone.
const (
	segmentSuffix  = ".seg"
	indexSuffix    = ".idx"
	manifestPrefix = "MANIFEST-"
	CurrentName    = "CURRENT"
	currentTemp    = "CURRENT.tmp"
	ReserveName    = "RESERVE"
	RewriteName    = "REWRITE"
	QuarantineName = "quarantine"
	numberDigits   = 20
)

// MarkNames are the two copies of the tail mark.
var MarkNames = [2]string{"TAIL-0", "TAIL-1"}

// SegmentName returns the name of a segment's file.
func SegmentName(seq uint64) string { return fmt.Sprintf("%0*d%s", numberDigits, seq, segmentSuffix) }

// IndexName returns the name of a segment's index.
func IndexName(seq uint64) string { return fmt.Sprintf("%0*d%s", numberDigits, seq, indexSuffix) }

// ManifestName returns the name of the nth manifest.
func ManifestName(n uint64) string { return fmt.Sprintf("%s%0*d", manifestPrefix, numberDigits, n) }

// IsOwnName reports whether a name in a store's directory is reserved for the store or for a
// database in it, which keeps the hashes of its pages there.
func IsOwnName(name string) bool {
	name = strings.TrimSuffix(name, ".tmp")
	_, isSegment := SegmentOf(name)
	_, isManifest := parseName(name, manifestPrefix, "")
	fixed := []string{CurrentName, ReserveName, RewriteName, QuarantineName, MarkNames[0], MarkNames[1], "LOCK"}
	return isSegment || isManifest || format.IsSnapshotFile(name) || strings.HasPrefix(name, "PAGES-") || slices.Contains(fixed, name)
}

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

// Listing is the store's numbered files, each kind in ascending order.
type Listing struct {
	Segments, Indexes, Manifests []uint64
	// Snapshots has the names of the snapshots' files, finished or not.
	Snapshots  []string
	hasCurrent bool
}

// List returns the numbered files in the directory.
func (d Dir) List() (Listing, error) {
	names, err := d.FS.List(d.Path)
	var l Listing
	for _, name := range names {
		if n, ok := parseName(name, "", segmentSuffix); ok {
			l.Segments = append(l.Segments, n)
		} else if n, ok := parseName(name, "", indexSuffix); ok {
			l.Indexes = append(l.Indexes, n)
		} else if n, ok := parseName(name, manifestPrefix, ""); ok {
			l.Manifests = append(l.Manifests, n)
		} else if format.IsSnapshotFile(name) {
			l.Snapshots = append(l.Snapshots, name)
		}
		l.hasCurrent = l.hasCurrent || name == CurrentName
	}
	return l, err
}

// SegmentOf returns the segment number in the path of a segment or of an index.
func SegmentOf(path string) (uint64, bool) {
	name := filepath.Base(path)
	if seq, ok := parseName(name, "", indexSuffix); ok {
		return seq, true
	}
	return parseName(name, "", segmentSuffix)
}
