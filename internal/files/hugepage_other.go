//go:build !linux

package files

import "github.com/walstore/walstore/directio"

// NewHugeBuffer returns a buffer of ordinary pages.
func NewHugeBuffer() *HugeBuffer { return &HugeBuffer{Bytes: directio.NewSlab(HugeSize).Bytes} }

// Free returns the memory. Nothing may refer to Bytes afterwards.
func (b *HugeBuffer) Free() { *b = HugeBuffer{} }
