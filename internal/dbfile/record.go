package dbfile

import (
	"bytes"
	"fmt"
	"io/fs"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
)

const (
	// RecordKey is the key of the [Record] in the state of the database's log.
	RecordKey     = format.DatabaseFileKey
	recordVersion = 1

	// StoreSuffix is added to a database's path to name the store that it gets if the caller brings none.
	StoreSuffix = "-walstore"
	// OwnLog is the name of the log in such a store.
	OwnLog = "libsql"
	// ReplicaName is the name of a replicated database's file in the directory of its store.
	ReplicaName = "replica.db"
)

// Record says what the database file should hold. Every release reads its encoding.
type Record struct {
	// Applied is the last entry that a finished checkpoint copied.
	Applied         uint64
	PageSize, Pages uint32
	// Target is the last entry of an unfinished checkpoint, or 0. Sum is the sum of [HashPage]
	// over all pages, except those that the unfinished checkpoint writes or cuts off.
	Sum, Target uint64
	// Stamp is the file's [Stamp] after the last finished checkpoint.
	Stamp string
	// Restoring says that a raft snapshot has begun to overwrite the file, and not finished.
	Restoring bool
}

// Encode returns the value to store under [RecordKey].
func (r Record) Encode() []byte {
	var w wire.Writer
	w.Uint(recordVersion, r.Applied, uint64(r.PageSize), uint64(r.Pages), r.Sum, r.Target)
	w.Bytes([]byte(r.Stamp))
	w.Bool(r.Restoring)
	return w
}

// DecodeRecord is the inverse of [Record.Encode].
func DecodeRecord(data []byte) (Record, error) {
	r := wire.NewReader(data)
	if version := r.Uint(); version != recordVersion {
		return Record{}, fmt.Errorf("%w: database state of version %d", format.ErrUnsupported, version)
	}
	record := Record{Applied: r.Uint(), PageSize: r.Uint32(), Pages: r.Uint32(), Sum: r.Uint(), Target: r.Uint(), Stamp: string(r.Bytes()), Restoring: r.Bool()}
	r.Require(frames.ValidPageSize(record.PageSize))
	if err := r.Done(); err != nil {
		return Record{}, fmt.Errorf("%w: database state: %w", format.ErrCorrupt, err)
	}
	return record, nil
}

// Stamp returns a file's size and modification time. A write changes them, and bit rot does not.
func Stamp(info fs.FileInfo) string { return fmt.Sprint(info.Size(), info.ModTime().UnixNano()) }

var zeroPage [frames.MaxPageSize]byte

// HashPage hashes a page and its position. A page of zeros gives 0, so a checkpoint that
// extends the file need not account for pages that it skips.
func HashPage(number uint32, page []byte) uint64 {
	if bytes.Equal(page, zeroPage[:len(page)]) {
		return 0
	}
	return xxhash.Sum64(page) * (2*uint64(number) + 1)
}

// PageDamage describes a page of the database file at path that does not match its hash.
func PageDamage(path string, page, pageSize uint32) *format.Damage {
	return &format.Damage{File: path, Offset: int64(page-1) * int64(pageSize), Reason: fmt.Sprintf("page %d of the database does not match its hash", page)}
}
