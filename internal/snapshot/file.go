package snapshot

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// File names the file of a committed snapshot. Its methods return a [*format.Damage]
// if the snapshot is beyond repair.
type File struct {
	Dir    disk.Dir
	LogID  uint32
	Log    string
	Record format.Snapshot
	// key is set by Unlock if the file is encrypted. Without it, only checksums are verified.
	key *crypt.FileKey
}

// Path returns the file's path.
func (f File) Path() string { return f.Dir.File(f.Record.FileName()) }

// damage describes bad bytes in the file. It leaves the fields about entries empty,
// since no entry is affected.
func (f File) damage(offset int64, reason string) *format.Damage {
	return f.Dir.Corrupt(f.Record.FileName(), offset, fmt.Sprintf("snapshot of log %q at index %d: %s", f.Log, f.Record.Index, reason))
}

// openFile is a File that is open for reading. Its methods may be called concurrently.
type openFile struct {
	File
	handle directio.File
}

func (f File) open() (openFile, error) {
	handle, err := f.Dir.FS.Open(f.Path(), 0)
	if errors.Is(err, fs.ErrNotExist) {
		return openFile{}, f.damage(0, "file is missing")
	}
	return openFile{f, handle}, err
}

// loaded is a stripe in memory, all of whose pages are good.
type loaded struct {
	stripe
	slab *directio.Slab
	// mended has the positions of the pages that are bad in the file.
	mended []int
}

// readPages fills buf from the start of a stripe, and returns the positions of the pages
// that are unreadable, missing or fail their checksum. short says that the file ended.
func (f openFile) readPages(s stripe, buf []byte) (bad []int, short bool, err error) {
	n, unreadable, err := files.ReadTolerant(f.handle, buf, s.offset())
	if err != nil {
		return nil, false, fmt.Errorf("read %s: %w", f.Path(), err)
	}
	for position := range len(buf) / pageSize {
		start := position * pageSize
		wasRead := start+pageSize <= n && !slices.Contains(unreadable, s.offset()+int64(start))
		if !wasRead || !s.intact(buf, position) {
			bad = append(bad, position)
		}
	}
	return bad, n < len(buf), nil
}

// load reads and verifies a stripe, and mends it in memory. The caller releases the slab.
func (f openFile) load(number int64) (*loaded, error) {
	s := stripeOf(f.Record, number)
	slab := directio.NewSlab(s.size())
	bad, short, err := f.readPages(s, slab.Bytes)
	if lost, ok := s.mend(slab.Bytes, bad); !ok {
		reason := "more bad pages than its parity can mend"
		if short {
			reason = "file is cut short"
		}
		err = f.damage(s.offset()+int64(lost)*pageSize, reason)
	}
	if err != nil {
		slab.Release()
		return nil, err
	}
	return &loaded{s, slab, bad}, nil
}

// writeBack replaces the bad pages of a stripe with the mended ones, and syncs.
func (f File) writeBack(l *loaded) (err error) {
	handle, err := f.Dir.FS.Open(f.Path(), directio.Write)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, handle.Close()) }()
	for _, position := range l.mended {
		start := position * pageSize
		if _, err := handle.WriteAt(l.slab.Bytes[start:][:pageSize], l.offset()+int64(start)); err != nil {
			return err
		}
	}
	return handle.Sync(false)
}

// mendable describes the pages of a stripe that had to be mended.
func (f File) mendable(l *loaded) *format.Damage {
	return f.damage(l.offset()+int64(l.mended[0])*pageSize, fmt.Sprintf("%d bad pages, which its parity can mend", len(l.mended)))
}

// inspect returns the metadata, and finds a file that is missing or cut short. It
// usually reads only the header.
func (f File) inspect() (metadata []byte, err error) {
	file, err := f.open()
	if err != nil {
		return nil, err
	}
	defer file.handle.Close()
	if metadata, err = file.readMetadata(); err != nil {
		return nil, err
	}
	size, err := file.handle.Size()
	if err != nil || size >= FileSize(f.Record) {
		return metadata, err
	}
	last, err := file.load(stripeCount(f.Record) - 1)
	if err == nil {
		last.slab.Release()
	}
	return metadata, err
}

func (f openFile) readMetadata() ([]byte, error) {
	header := firstStripe(f.Record)
	header.length = int(f.Record.HeaderSize)
	slab := directio.NewSlab(header.dataPages() * pageSize)
	defer slab.Release()
	bad, _, err := f.readPages(header, slab.Bytes)
	if err != nil {
		return nil, err
	}
	if len(bad) == 0 {
		return f.metadataIn(slab.Bytes)
	}
	first, err := f.load(0)
	if err != nil {
		return nil, err
	}
	defer first.slab.Release()
	return f.metadataIn(first.slab.Bytes)
}

// metadataIn decodes the header in the verified pages at the start of the file, which it
// leaves as they are. It returns nil for an encrypted file that is not unlocked.
func (f File) metadataIn(buf []byte) ([]byte, error) {
	if f.Record.Encrypted() {
		if f.key == nil {
			return nil, nil
		}
		header := firstStripe(f.Record)
		header.length = int(f.Record.HeaderSize)
		buf = slices.Clone(buf[:header.dataPages()*pageSize])
		if err := f.decrypt(header, buf); err != nil {
			return nil, err
		}
	}
	metadata, err := decodeHeader(f.Record, buf)
	switch {
	case errors.Is(err, format.ErrUnsupported):
		return nil, fmt.Errorf("%s: %w", f.Path(), err)
	case err != nil:
		return nil, f.damage(0, err.Error())
	}
	return metadata, nil
}

// scan loads each stripe in turn and passes it to visit, which must not keep it.
func (f File) scan(visit func(*loaded) error) error {
	file, err := f.open()
	if err != nil {
		return err
	}
	defer file.handle.Close()
	return file.scanOpen(visit)
}

func (f openFile) scanOpen(visit func(*loaded) error) error {
	for number := range stripeCount(f.Record) {
		l, err := f.load(number)
		if err != nil {
			return err
		}
		if number == 0 {
			_, err = f.metadataIn(l.slab.Bytes)
		}
		if err == nil {
			err = visit(l)
		}
		l.slab.Release()
		if err != nil {
			return err
		}
	}
	return nil
}

// Verify reads the whole file without changing it, and tells progress the size of each
// part that it has read. It returns the first damage that parity can mend, or nil.
func (f File) Verify(progress func(bytes int)) (mendable *format.Damage, err error) {
	err = f.scan(func(l *loaded) error {
		if mendable == nil && len(l.mended) > 0 {
			mendable = f.mendable(l)
		}
		progress(l.size())
		return f.decrypt(l.stripe, l.slab.Bytes)
	})
	return mendable, err
}

// Mend replaces the bad pages of the file. The caller holds the directory's lock.
func (f File) Mend() error {
	return f.scan(func(l *loaded) error {
		if len(l.mended) == 0 {
			return nil
		}
		return f.writeBack(l)
	})
}
