package simfs

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"unsafe"

	"github.com/walstore/walstore/directio"
)

const pageSize = directio.PageSize

// page is never changed once stored, so copies of a file can share it. A nil
// page is zeros.
type page = *[pageSize]byte

// content is a file's bytes.
type content struct {
	pages []page
	size  int64
}

type inode struct {
	dir bool
	content
	disk content
	// writes and sizes are what happened since the last sync, in order.
	writes []pageWrite
	sizes  []int64
	// bad pages cannot be read, and cachedOnly pages are not on the disk.
	bad, cachedOnly pageSet
	stuck           bool
}

type pageWrite struct {
	index int
	data  page
}

func (c *content) clone() content { return content{slices.Clone(c.pages), c.size} }

func (c *content) resize(size int64) {
	n := int((size + pageSize - 1) / pageSize)
	c.pages = append(c.pages[:min(n, len(c.pages))], make([]page, max(0, n-len(c.pages)))...)
	c.size = size
}

// edit replaces a page by a copy and returns that.
func (c *content) edit(index int) page {
	p := new([pageSize]byte)
	if old := c.pages[index]; old != nil {
		*p = *old
	}
	c.pages[index] = p
	return p
}

func (c *content) read(dst []byte, off int64) int {
	dst = dst[:max(0, min(int64(len(dst)), c.size-off))]
	for rest := dst; len(rest) > 0; {
		n := min(len(rest), int(pageSize-off%pageSize))
		if p := c.pages[off/pageSize]; p != nil {
			copy(rest[:n], p[off%pageSize:])
		} else {
			clear(rest[:n])
		}
		rest = rest[n:]
		off += int64(n)
	}
	return len(dst)
}

func (n *inode) setSize(size int64) {
	if rest := size % pageSize; size < n.size && rest != 0 {
		n.write(make([]byte, min(pageSize-rest, n.size-size)), size)
	}
	for i := int((size + pageSize - 1) / pageSize); i < len(n.pages); i++ {
		n.writes = append(n.writes, pageWrite{index: i})
		n.bad, n.cachedOnly = n.bad.without(i), n.cachedOnly.without(i)
	}
	n.resize(size)
	n.sizes = append(n.sizes, size)
}

func (n *inode) write(data []byte, off int64) {
	if end := off + int64(len(data)); end > n.size {
		n.setSize(end)
	}
	for len(data) > 0 {
		index := int(off / pageSize)
		p := n.edit(index)
		copied := copy(p[off%pageSize:], data)
		n.writes = append(n.writes, pageWrite{index, p})
		n.bad, n.cachedOnly = n.bad.without(index), n.cachedOnly.without(index)
		data = data[copied:]
		off += int64(copied)
	}
}

func (n *inode) sync() {
	synced := n.clone()
	for i := range n.cachedOnly {
		synced.pages[i] = nil
		if i < len(n.disk.pages) {
			synced.pages[i] = n.disk.pages[i]
		}
	}
	n.disk, n.writes, n.sizes = synced, nil, nil
}

type file struct {
	fs     *FS
	node   *inode
	path   string
	flag   directio.Flag
	closed bool
}

// check applies the rules of a real direct file. The caller holds the lock.
func (f *file) check(writes bool, p []byte, off int64) error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case writes && f.flag&(directio.Write|directio.Create) == 0:
		return fs.ErrPermission
	case off < 0:
		return fs.ErrInvalid
	case f.flag&directio.Cached == 0 && (int64(len(p))|off|int64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))))%pageSize != 0:
		return errors.New("unaligned direct I/O")
	}
	return nil
}

func (f *file) room(size int64) error {
	growth := ((size+pageSize-1)/pageSize - int64(len(f.node.pages))) * pageSize
	if f.fs.capacity > 0 && growth > 0 && f.fs.used()+growth > f.fs.capacity {
		return directio.ErrNoSpace
	}
	return nil
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	if err := f.fs.call(Read, f.path); err != nil {
		return 0, err
	}
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if err := f.check(false, p, off); err != nil {
		return 0, err
	}
	if f.node.bad.overlaps(off, len(p)) {
		return 0, &fs.PathError{Op: "read", Path: f.path, Err: syscall.EIO}
	}
	if n := f.node.read(p, off); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// chance returns the source for one injected fault. The caller holds the lock.
func (s *FS) chance() *rand.Rand {
	s.faults++
	return rand.New(rand.NewPCG(s.faults, uint64(s.used())))
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.writeAt(p, off)
	if err == nil && f.flag&directio.Synced != 0 {
		err = f.syncRange(off, off+int64(n))
	}
	return n, err
}

// syncRange syncs some pages, and the size as far as they need it.
func (f *file) syncRange(from, to int64) error {
	failure := f.fs.call(Sync, f.path)
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if errors.Is(failure, ErrSkip) {
		return nil
	}
	n, source := f.node, f.node.content
	if failure != nil {
		if f.fs.KeepsFailedPages {
			defer n.keepCached(n.clone())
		}
		rng := f.fs.chance()
		source = n.afterCut(rng, randomCut(rng), n.size)
	}
	first, end := int(from/pageSize), int((to+pageSize-1)/pageSize)
	n.disk = n.disk.clone()
	n.disk.resize(max(n.disk.size, to))
	copy(n.pages[first:end], source.pages[first:end])
	copy(n.disk.pages[first:end], source.pages[first:end])
	n.writes = slices.DeleteFunc(slices.Clone(n.writes), func(w pageWrite) bool { return w.index >= first && w.index < end })
	n.sizes = slices.DeleteFunc(slices.Clone(n.sizes), func(size int64) bool { return size < to })
	return failure
}

func (f *file) writeAt(p []byte, off int64) (int, error) {
	failure := f.fs.call(Write, f.path)
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if err := errors.Join(f.check(true, p, off), f.room(off+int64(len(p)))); err != nil {
		return 0, err
	}
	if failure != nil {
		// Anything from no sector to all of them may have been stored.
		rng := f.fs.chance()
		p = p[:[]int{0, len(p), rng.IntN(len(p)+1) &^ (sectorSize - 1)}[rng.IntN(3)]]
	}
	if len(p) > 0 {
		f.node.write(p, off)
		f.fs.written += int64(len(p))
	}
	return len(p), failure
}

func (f *file) Sync(bool) error {
	failure := f.fs.call(Sync, f.path)
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if err := f.check(false, nil, 0); err != nil || errors.Is(failure, ErrSkip) {
		return err
	}
	n := f.node
	if failure == nil {
		n.sync()
		return nil
	}
	if f.fs.KeepsFailedPages {
		defer n.keepCached(n.clone())
	}
	// The data is gone for good, so the next sync will succeed without it. The
	// size is metadata, which a file system does not drop and carry on.
	rng := f.fs.chance()
	size := n.size
	n.content = n.afterCut(rng, randomCut(rng), size)
	onDisk := n.disk.size
	n.disk = n.clone()
	n.writes = nil
	if size > onDisk {
		n.disk.resize(onDisk)
		for i := len(n.disk.pages); i < len(n.pages); i++ {
			n.writes = append(n.writes, pageWrite{i, n.pages[i]})
		}
	}
	return failure
}

func (f *file) Allocate(_, to int64) error {
	return f.resize(Allocate, func(size int64) int64 { return max(size, to) })
}

func (f *file) Truncate(to int64) error { return f.resize(Truncate, func(int64) int64 { return to }) }

func (f *file) resize(op Op, to func(size int64) int64) error {
	if err := f.fs.call(op, f.path); err != nil {
		return err
	}
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	size := to(f.node.size)
	if err := errors.Join(f.check(true, nil, 0), f.room(size)); err != nil {
		return err
	}
	f.node.setSize(size)
	return nil
}

func (f *file) Size() (int64, error) {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	return f.node.size, f.check(false, nil, 0)
}

func (f *file) Direct() bool { return !f.fs.Buffered }

func (f *file) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed = true
	f.fs.openFiles--
	return nil
}
