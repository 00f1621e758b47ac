package format

import (
	"fmt"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// Codec is a way to compress blocks. The values are stored in record flags.
type Codec uint8

// The codecs.
const (
	Uncompressed Codec = iota
	LZ4
	Zstd
)

var (
	lz4Compressors = sync.Pool{New: func() any { return new(lz4.Compressor) }}

	// The constructors fail only on invalid options. Records carry their own
	// checksums, so zstd's is left out.
	zstdEncoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(1<<20))
		return e
	})
	zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxWindow(8<<20))
		return d
	})
)

// Append appends the compressed form of src to dst. If that is no shorter than
// src, it returns dst at its old length and false.
func (c Codec) Append(dst, src []byte) ([]byte, bool) {
	start := len(dst)
	switch c {
	case LZ4:
		dst = slices.Grow(dst, len(src))
		compressor := lz4Compressors.Get().(*lz4.Compressor)
		n, err := compressor.CompressBlock(src, dst[start:start+len(src)])
		lz4Compressors.Put(compressor)
		if err == nil {
			dst = dst[:start+n]
		}
	case Zstd:
		dst = zstdEncoder().EncodeAll(src, dst)
	}
	if n := len(dst) - start; n == 0 || n >= len(src) {
		return dst[:start], false
	}
	return dst, true
}

// Expand decompresses src, which must fill dst exactly. It never produces more.
func (c Codec) Expand(dst, src []byte) error {
	var n int
	var err error
	switch c {
	case LZ4:
		n, err = lz4.UncompressBlock(src, dst)
	case Zstd:
		var out []byte
		out, err = zstdDecoder().DecodeAll(src, dst[:0:len(dst)])
		n = copy(dst, out)
		if len(out) > n {
			n = len(out)
		}
	default:
		return fmt.Errorf("unknown compression %d", c)
	}
	if err != nil {
		return fmt.Errorf("decompress: %w", err)
	}
	if n != len(dst) {
		return fmt.Errorf("decompressed to %d bytes, not %d", n, len(dst))
	}
	return nil
}
