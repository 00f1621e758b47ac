//go:build unix || windows

package directio_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"github.com/walstore/walstore/directio"
)

func TestSlabsAreAlignedWholePages(t *testing.T) {
	for _, size := range []int{0, 1, 4096, 4097, 1 << 20, 9 << 20} {
		s := directio.NewSlab(size)
		if uintptr(unsafe.Pointer(&s.Bytes[0]))%directio.PageSize != 0 || len(s.Bytes)%directio.PageSize != 0 || len(s.Bytes) < size {
			t.Errorf("slab for %d bytes has %d at %p", size, len(s.Bytes), s.Bytes)
		}
		s.Release()
	}
}

func TestEveryModeReadsWhatAnotherWrote(t *testing.T) {
	fsys, path := directio.Default(), filepath.Join(t.TempDir(), "f")
	page := directio.NewSlab(1).Bytes
	for i, flag := range []directio.Flag{directio.Create, directio.Write | directio.Synced, directio.Write | directio.Cached} {
		f, err := fsys.Open(path, flag)
		if err != nil {
			t.Fatal(err)
		}
		copy(page, bytes.Repeat([]byte{byte(i + 1)}, len(page)))
		_, err = f.WriteAt(page, int64(i*len(page)))
		if err := errors.Join(err, f.Sync(i == 0), f.Close()); err != nil {
			t.Fatal(err)
		}
	}
	// A file that ends inside a sector is the hard case for a direct read.
	const size = 2*directio.PageSize + 100
	if err := os.Truncate(path, size); err != nil {
		t.Fatal(err)
	}
	for _, flag := range []directio.Flag{0, directio.Cached} {
		f, err := fsys.Open(path, flag)
		if err != nil {
			t.Fatal(err)
		}
		buf := directio.NewSlab(4 * directio.PageSize).Bytes
		if n, err := f.ReadAt(buf, 0); n != size || !errors.Is(err, io.EOF) || buf[0] != 1 || buf[4096] != 2 || buf[size-1] != 3 {
			t.Errorf("flag %d read %d bytes: %v", flag, n, err)
		}
		_ = f.Close()
	}
}

func TestLockIsExclusiveUntilClosed(t *testing.T) {
	fsys, dir := directio.Default(), t.TempDir()
	for range 2 {
		lock, err := fsys.Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := fsys.Lock(dir); !errors.Is(err, directio.ErrLocked) {
			t.Fatalf("second lock: %v", err)
		}
		if err := lock.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
