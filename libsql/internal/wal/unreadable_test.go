package wal

import (
	"errors"
	"testing"

	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// badSector is a file of ones, which fails each read that includes the byte at an offset.
type badSector struct{ offset int64 }

func (f *badSector) Read(p []byte, offset int64) error {
	for i := range p {
		p[i] = 1
	}
	if offset <= f.offset && f.offset < offset+int64(len(p)) {
		return errors.New("input/output error")
	}
	return nil
}

func TestUnreadablePageOfAReplicaCountsAsDamaged(t *testing.T) {
	defer expect.Recover(t)
	file := &badSector{offset: -1}
	table := dbfile.New(dbfile.Config{Database: NewReplica(nil, nil).reader(file), PageSize: 4096})
	expect.OK(errors.Join(table.Resize(10), table.Adopt()))
	file.offset = 6*4096 + 512
	expect.Equal(t, expect.Must(table.Scan(1, 10)).String(), "{7}")
}
