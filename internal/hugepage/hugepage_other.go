//go:build !linux

package hugepage

import "github.com/walstore/walstore/directio"

// New returns a buffer of ordinary pages.
func New() *Buffer { return &Buffer{Bytes: directio.NewSlab(Size).Bytes} }

// Free returns the memory. Nothing may refer to Bytes afterwards.
func (b *Buffer) Free() { *b = Buffer{} }
