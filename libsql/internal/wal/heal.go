package wal

import "github.com/RoaringBitmap/roaring/v2"

func (*Replica) describesFile() bool  { return true }
func (*Replica) checkFileSize() error { return nil }
func (*Replica) damageFound()         {}

func (*Replica) explainMismatch(differing *roaring.Bitmap) error {
	if differing == nil {
		return ErrUnverifiable
	}
	return nil
}
