package engine

import (
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/snapshot"
)

// Handle is embedded in walstore.Store. Its one method is not exported, so users see
// nothing of it, and yet *walstore.Store satisfies [Provider].
type Handle struct{ store *Store }

// Handle returns the store's handle.
func (s *Store) Handle() Handle { return Handle{s} }

func (h Handle) engineStore() *Store { return h.store }

// Provider is *walstore.Store, which this package cannot import.
type Provider interface{ engineStore() *Store }

// Monitor gives the owner of a log the store's settings and the state of its disk.
type Monitor struct{ store *Store }

// MonitorOf returns the monitor of a *walstore.Store.
func MonitorOf(s Provider) Monitor { return Monitor{s.engineStore()} }

// Config returns what the store was opened with.
func (m Monitor) Config() Config { return m.store.config }

// Encrypted reports whether the store is encrypted.
func (m Monitor) Encrypted() bool { return m.store.keyring() != nil }

// StalledFor returns the age of the write in progress if that is past the threshold, or 0.
func (m Monitor) StalledFor() time.Duration { return m.store.watchdog.StalledFor() }

// Room returns how many bytes the store can write without asking the volume for more.
func (m Monitor) Room() int64 { return m.store.space.Unclaimed() }

// Tight reports whether the volume is short of space. It does no I/O, and may be a second behind.
func (m Monitor) Tight() bool { return m.store.upkeep.Tight() }

// FreeSpace returns the free bytes of the volume, and whether its file system reports them.
func (m Monitor) FreeSpace() (int64, bool) { return files.FreeSpace(m.store.dir.FS, m.store.dir.Path) }

// KeyOption is embedded in what the options of walstore.Open fill in, so that [SetsKey] can
// read it.
type KeyOption struct{ KeyGiven bool }

func (k *KeyOption) keyGiven() bool { return k.KeyGiven }

// SetsKey reports whether a list of walstore.Option has a key, without opening a store. It is
// generic only because this package cannot name the private struct that those options fill in.
func SetsKey[Option ~func(*O), O any, P interface {
	*O
	keyGiven() bool
}](list []Option) bool {
	var options O
	for _, apply := range list {
		if apply != nil {
			apply(&options)
		}
	}
	return P(&options).keyGiven()
}

// LogSource reads the entries of any log as they are stored, without owning or healing it.
type LogSource struct{ store *Store }

// LogSourceOf returns such access to a *walstore.Store.
func LogSourceOf(s Provider) LogSource { return LogSource{s.engineStore()} }

// CheckKey fails if the store is encrypted and was opened without its key.
func (src LogSource) CheckKey() error {
	_, err := src.store.ring()
	return err
}

// Info describes the log of that name.
func (src LogSource) Info(name string) (catalog.Info, error) {
	l, err := src.store.Log(name)
	if err != nil {
		return catalog.Info{}, err
	}
	return l.Info()
}

// Read fills e with an entry of the log of that name.
func (src LogSource) Read(name string, index uint64, e *format.Entry) error {
	l, err := src.store.Log(name)
	if err != nil {
		return err
	}
	return l.Read(index, e)
}

// Snapshots returns the snapshots of the log of that name.
func (src LogSource) Snapshots(name string) (*snapshot.Set, error) {
	l, err := src.store.Log(name)
	if err != nil {
		return nil, err
	}
	return l.Snapshots(), nil
}

// LogHandle is to walstore.Log what [Handle] is to walstore.Store.
type LogHandle struct{ log *Log }

func (h LogHandle) engineLog() *Log { return h.log }

// Wrap returns the walstore.Log of l, which it creates with wrap at the first call. So
// opening a log twice returns the same pointer, and a dropped log leaves nothing
// behind.
func Wrap[T any](l *Log, wrap func(LogHandle) *T) *T {
	if l.wrapper.Load() == nil {
		l.wrapper.CompareAndSwap(nil, wrap(LogHandle{l}))
	}
	return l.wrapper.Load().(*T)
}

// InfoOf describes a *walstore.Log, including the next index, which its own Info leaves out.
func InfoOf(l interface{ engineLog() *Log }) (catalog.Info, error) { return l.engineLog().Info() }
