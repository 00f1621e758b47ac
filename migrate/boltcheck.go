package migrate

import (
	"encoding/binary"
	"errors"
	"os"

	"go.etcd.io/bbolt"
)

// checkBolt looks for pages that the tree has lost or has twice, which would
// pass for gaps in the log. bolt's own check runs in a goroutine whose panic
// cannot be recovered, so all that it will read is first read here.
func checkBolt(tx *bbolt.Tx) error {
	if err := tx.ForEach(func(_ []byte, b *bbolt.Bucket) error {
		b.Stats()
		return b.ForEach(func(_, _ []byte) error { return nil })
	}); err != nil {
		return err
	}
	if stored, err := hasFreelist(tx); !stored || err != nil {
		return err
	}
	var first error
	for err := range tx.Check() {
		if first == nil {
			first = damaged(err)
		}
	}
	return first
}

// hasFreelist reports whether the file keeps a list of its free pages, and fails
// if that is damaged.
func hasFreelist(tx *bbolt.Tx) (bool, error) {
	const freelistAt, txidAt, freelistPage, longList = 48, 64, 0x10, 0xffff
	f, err := os.Open(tx.DB().Path())
	if err != nil {
		return false, err
	}
	defer f.Close()
	order, pageSize, head := binary.NativeEndian, uint64(tx.DB().Info().PageSize), make([]byte, txidAt+8)
	// The two meta pages take turns.
	if _, err := f.ReadAt(head, int64(uint64(tx.ID()%2)*pageSize)); err != nil {
		return false, err
	}
	page := order.Uint64(head[freelistAt:])
	if order.Uint64(head[txidAt:]) != uint64(tx.ID()) || page >= uint64(tx.Size())/pageSize {
		return false, nil
	}
	if _, err := f.ReadAt(head, int64(page*pageSize)); err != nil {
		return false, err
	}
	count, room := uint64(order.Uint16(head[10:])), (uint64(order.Uint32(head[12:]))+1)*pageSize
	if count == longList {
		count = order.Uint64(head[16:])
	}
	if order.Uint16(head[8:]) != freelistPage || count > room/8 || page*pageSize+room > uint64(tx.Size()) {
		return false, damaged(errors.New("its list of free pages is malformed"))
	}
	return true, nil
}
