package directio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall/js"
)

// Default returns the browser's origin-private file system. It works only in a
// dedicated worker, where synchronous access handles exist.
func Default() FS { return browserFS }

var browserFS = &opfs{open: make(map[string]*accessHandle)}

// opfs is the FS on the origin-private file system.
type opfs struct {
	mu sync.Mutex
	// open has the access handle of each open file. The browser grants only one for a
	// file, so all opfsFiles of a path share it.
	open map[string]*accessHandle
}

type accessHandle struct {
	js.Value
	path string
	refs int
}

type opfsFile struct {
	*accessHandle
	synced bool
}

func jsError(name string, e js.Value) error {
	known := map[string]error{"NotFoundError": fs.ErrNotExist, "QuotaExceededError": ErrNoSpace, "NoModificationAllowedError": ErrLocked}
	if err := known[e.Get("name").String()]; err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return fmt.Errorf("%s: %w", name, js.Error{Value: e})
}

// call calls a method, and waits for the result if that is a promise. The
// arguments are those of js.Value.Call.
func call(name string, v js.Value, method string, args ...any) (result js.Value, err error) {
	if v.Type() != js.TypeObject || v.Get(method).Type() != js.TypeFunction {
		return result, fmt.Errorf("%s: no %s here; OPFS needs a dedicated worker in a secure context: %w", name, method, errors.ErrUnsupported)
	}
	defer func() {
		if p := recover(); p != nil {
			thrown, ok := p.(js.Error)
			if !ok {
				panic(p)
			}
			err = jsError(name, thrown.Value)
		}
	}()
	result = v.Call(method, args...)
	if !result.InstanceOf(js.Global().Get("Promise")) {
		return result, nil
	}
	done := make(chan struct{})
	settle := func(rejected bool) js.Func {
		return js.FuncOf(func(_ js.Value, values []js.Value) any {
			result = values[0]
			if rejected {
				err = jsError(name, result)
			}
			close(done)
			return nil
		})
	}
	resolve, reject := settle(false), settle(true)
	defer resolve.Release()
	defer reject.Release()
	result.Call("then", resolve, reject)
	<-done
	return result, err
}

func directory(dir string) (js.Value, error) {
	handle, err := call(dir, js.Global().Get("navigator").Get("storage"), "getDirectory")
	for name := range strings.SplitSeq(path.Clean("/"+dir), "/") {
		if name != "" && err == nil {
			handle, err = call(dir, handle, "getDirectoryHandle", name)
		}
	}
	return handle, err
}

// inParent calls a method of a path's directory with the path's last element.
func inParent(name, method string, create bool) (js.Value, error) {
	dir, err := directory(path.Dir(name))
	if err != nil {
		return dir, err
	}
	return call(name, dir, method, path.Base(name), map[string]any{"create": create})
}

func (o *opfs) Open(name string, flag Flag) (File, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	name = path.Clean("/" + name)
	if o.open[name] == nil {
		handle, err := inParent(name, "getFileHandle", flag&Create != 0)
		if err == nil {
			handle, err = call(name, handle, "createSyncAccessHandle")
		}
		if err != nil {
			return nil, err
		}
		o.open[name] = &accessHandle{Value: handle, path: name}
	}
	o.open[name].refs++
	return opfsFile{o.open[name], flag&Synced != 0}, nil
}

func (o *opfs) List(dir string) (names []string, err error) {
	keys, err := directory(dir)
	if err == nil {
		keys, err = call(dir, keys, "keys")
	}
	for err == nil {
		var next js.Value
		if next, err = call(dir, keys, "next"); err != nil || next.Get("done").Truthy() {
			break
		}
		names = append(names, next.Get("value").String())
	}
	slices.Sort(names)
	return names, err
}

func (o *opfs) Mkdir(dir string) error {
	if _, err := directory(dir); err == nil {
		return fs.ErrExist
	}
	_, err := inParent(dir, "getDirectoryHandle", true)
	return err
}

// evict closes a file's shared handle, since an open file cannot be moved or removed. The
// caller holds mu.
func (o *opfs) evict(name string) {
	if h := o.open[path.Clean("/"+name)]; h != nil {
		h.Call("close")
		delete(o.open, h.path)
	}
}

func (o *opfs) Rename(from, to string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.evict(from)
	o.evict(to)
	file, err1 := inParent(from, "getFileHandle", false)
	dir, err2 := directory(path.Dir(to))
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	_, err := call(from, file, "move", dir, path.Base(to))
	return err
}

func (o *opfs) Remove(name string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.evict(name)
	_, err := inParent(name, "removeEntry", false)
	return err
}

// SyncDir does nothing: OPFS has no way to ask for it.
func (o *opfs) SyncDir(string) error { return nil }

// Lock relies on the browser giving a file's access handle to one worker only.
func (o *opfs) Lock(dir string) (io.Closer, error) {
	f, err := o.Open(path.Join(dir, "LOCK"), Create)
	if err == nil && f.(opfsFile).refs > 1 {
		return nil, errors.Join(ErrLocked, f.Close())
	}
	return f, err
}

func (f opfsFile) ReadAt(p []byte, offset int64) (int, error) {
	buf := js.Global().Get("Uint8Array").New(len(p))
	n, err := call(f.path, f.Value, "read", buf, map[string]any{"at": offset})
	if err != nil {
		return 0, err
	}
	js.CopyBytesToGo(p[:n.Int()], buf)
	if n.Int() < len(p) {
		err = io.EOF
	}
	return n.Int(), err
}

func (f opfsFile) WriteAt(p []byte, offset int64) (int, error) {
	buf := js.Global().Get("Uint8Array").New(len(p))
	js.CopyBytesToJS(buf, p)
	n, err := call(f.path, f.Value, "write", buf, map[string]any{"at": offset})
	switch {
	case err != nil:
		return 0, err
	case n.Int() != len(p):
		return 0, io.ErrShortWrite
	case f.synced:
		err = f.Sync(false)
	}
	return len(p), err
}

func (f opfsFile) Sync(bool) error {
	_, err := call(f.path, f.Value, "flush")
	return err
}

func (f opfsFile) Truncate(size int64) error {
	_, err := call(f.path, f.Value, "truncate", size)
	return err
}

// Allocate extends the file, which charges the space to the origin's quota.
func (f opfsFile) Allocate(_, to int64) error { return f.Truncate(to) }
func (f opfsFile) Direct() bool               { return false }

func (f opfsFile) Size() (int64, error) {
	size, err := call(f.path, f.Value, "getSize")
	if err != nil {
		return 0, err
	}
	return int64(size.Float()), nil
}

func (f opfsFile) Close() error {
	browserFS.mu.Lock()
	defer browserFS.mu.Unlock()
	f.refs--
	if f.refs == 0 && browserFS.open[f.path] == f.accessHandle {
		browserFS.evict(f.path)
	}
	return nil
}
