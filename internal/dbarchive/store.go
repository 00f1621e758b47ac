package dbarchive

// Changing the archive
//
// Every change uploads its new objects, and then publishes them: it replaces CURRENT, provided
// that nobody else has done so since it was read. An uploader that loses reads CURRENT again, and
// repeats its edit only if that still applies. So uploaders need no lock, and one that is
// paused for any time, or whose requests arrive late, does no harm.
//
// An object is deleted in one of two cases, and neither depends on a clock.
//
//  1. A published catalog has dropped it. Names are never used again, so none will name it.
//  2. It was never published. Its name has the epoch in which its upload began, and it can be
//     published only in that epoch. A sweep publishes the next epoch, and then deletes
//     the objects of earlier ones that the catalog does not name.
//
// A reader that misses an object reads the catalog again. That is damage only if the catalog
// still names the object.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// maxRestarts bounds how often an operation starts again because the archive changed meanwhile.
const maxRestarts = 10

var (
	errMissing = errors.New("object is missing")
	// errOvertaken reports that the archive has changed, so that an operation must start again.
	errOvertaken = fmt.Errorf("%w: it has changed meanwhile", ErrConflict)
)

// catalogStore reads and publishes the catalog.
type catalogStore struct {
	bucket Bucket

	// mu guards the fields below it, and is held across requests.
	mu sync.Mutex
	// known is the catalog that was read last, and version that of its CURRENT. A write of
	// CURRENT sets known to nil, since only a read tells the new version.
	known   *catalog
	version string
	// spans is the contents of the manifest that was read or written last.
	manifest reference
	spans    []span
	// dropped is the objects that its own publications have dropped, until they are deleted.
	dropped []reference
}

// load reads the catalog. That of an empty archive has no spans.
func (s *catalogStore) load(ctx context.Context) (*catalog, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loadLocked(ctx)
}

func (s *catalogStore) loadLocked(ctx context.Context) (*catalog, error) {
	s.known = nil
	var suspect string
	for try := range maxRestarts {
		c, version, err := s.read(ctx)
		if err == nil {
			s.known, s.version = c, version
			return c, nil
		}
		// A publication between two requests looks like a missing object. So that counts only
		// if it happens twice under the same version of CURRENT.
		if !errors.Is(err, errMissing) || try > 0 && version == suspect {
			return nil, err
		}
		suspect = version
	}
	return nil, errOvertaken
}

func (s *catalogStore) read(ctx context.Context) (*catalog, string, error) {
	body, version, err := s.bucket.Get(ctx, currentName)
	if errors.Is(err, fs.ErrNotExist) {
		return new(catalog), "", s.requireEmpty(ctx)
	} else if err != nil {
		return nil, "", err
	}
	defer body.Close()
	data, err := io.ReadAll(io.LimitReader(body, maxCurrentSize))
	if err != nil {
		return nil, "", err
	}
	if bytes.HasPrefix(data, []byte("{")) {
		return nil, "", fmt.Errorf("%w: it holds a store, not a database", ErrWrongKind)
	}
	head, err := decodeCurrent(data)
	if err != nil {
		return nil, "", undecodable(currentName, err)
	}
	if err := s.readManifest(ctx, head.manifest); err != nil {
		return nil, version, err
	}
	c, err := head.join(s.spans)
	if err != nil {
		return nil, "", damaged(currentName, err)
	}
	return c, version, nil
}

func undecodable(name string, err error) error {
	if errors.Is(err, format.ErrUnsupported) {
		return fmt.Errorf("%s: %w", name, err)
	}
	return damaged(name, err)
}

// requireEmpty is called if there is no CURRENT. An interrupted first upload leaves only bases
// and manifests of epoch 0. Any other object shows that CURRENT was lost, and an uploader that
// started afresh would sweep away all that is left.
func (s *catalogStore) requireEmpty(ctx context.Context) error {
	names, err := s.bucket.List(ctx)
	for _, name := range names {
		if epoch, ok := epochOf(name); ok && (epoch > 0 || strings.HasSuffix(name, extensions[kindDelta])) {
			return damaged(currentName, errMissing)
		}
	}
	return err
}

// requireConditionalWrites refuses storage that ignores the conditions of a write, on which two
// uploaders could undo each other's work. It writes to an object that no catalog will name.
func (s *catalogStore) requireConditionalWrites(ctx context.Context) error {
	ref, err := put(ctx, s.bucket, newReference(kindManifest, 0), func(w io.Writer) error {
		_, err := io.WriteString(w, "probe")
		return err
	})
	if err != nil {
		return err
	}
	defer func() { _ = s.bucket.Remove(ctx, ref.name()) }() // if this fails, a sweep deletes it
	const missing, wrong = "", "00000000000000000000000000000000"
	for _, version := range []string{missing, wrong} {
		if err := s.bucket.CompareAndSwap(ctx, ref.name(), []byte("probe"), version); err == nil {
			return fmt.Errorf("the storage ignores the conditions of a write: %w", errors.ErrUnsupported)
		} else if !errors.Is(err, ErrConflict) {
			return err
		}
	}
	return nil
}

func (s *catalogStore) readManifest(ctx context.Context, ref reference) error {
	if ref == s.manifest && s.spans != nil {
		return nil
	}
	body, err := s.open(ctx, ref)
	if err != nil {
		return err
	}
	defer body.Close()
	var data []byte
	if err := readChecked(ctx, body, ref, func(int) {}, func(r io.Reader) (err error) {
		data, err = io.ReadAll(r)
		return err
	}); err != nil {
		return err
	}
	spans, err := decodeManifest(data)
	if err != nil {
		return undecodable(ref.name(), err)
	}
	s.manifest, s.spans = ref, spans
	return nil
}

// open returns an object's body, for readChecked or readObject.
func (s *catalogStore) open(ctx context.Context, ref reference) (io.ReadCloser, error) {
	body, _, err := s.bucket.Get(ctx, ref.name())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damaged(ref.name(), errMissing)
	}
	return body, err
}

// An edit changes a clone of the newest catalog, or reports that it no longer applies. One that
// does more than add to the tail, or change what only CURRENT holds, calls rewriteManifest.
type edit func(c *catalog) error

func (c *catalog) rewriteManifest() { c.manifest = reference{} }

// publish applies an edit to the archive, provided that it is still in the given epoch, and
// returns the result. After an error the edit may have been applied all the same.
func (s *catalogStore) publish(ctx context.Context, epoch uint32, apply edit) (*catalog, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for range maxRestarts {
		if s.known == nil {
			if _, err := s.loadLocked(ctx); err != nil {
				return nil, err
			}
		}
		old, c := s.known, s.known.clone()
		s.known = nil
		if c.epoch != epoch {
			return nil, errOvertaken
		}
		if err := apply(c); err != nil {
			return nil, err
		}
		if err := s.replace(ctx, old, c); !errors.Is(err, ErrConflict) {
			return c, err
		}
	}
	return nil, errOvertaken
}

// replace writes c in place of old, whose CURRENT has s.version.
func (s *catalogStore) replace(ctx context.Context, old, c *catalog) (err error) {
	c.sequence++
	newManifest := c.manifest == reference{} || c.tail > maxTail
	if newManifest {
		c.tail = 0
		c.manifest, err = put(ctx, s.bucket, newReference(kindManifest, c.epoch), func(w io.Writer) error {
			data := encodeManifest(c.spans)
			if len(data) > maxManifestSize {
				return fmt.Errorf("the list of objects is %w; shorten the retention", format.ErrTooLarge)
			}
			_, err := w.Write(data)
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := s.bucket.CompareAndSwap(ctx, currentName, c.encodeCurrent(), s.version); err != nil || !newManifest {
		return err
	}
	s.manifest, s.spans = c.manifest, c.spans
	kept := c.references()
	for ref := range old.references() {
		if !kept[ref] {
			s.dropped = append(s.dropped, ref)
		}
	}
	return nil
}

// takeDropped returns the objects that are left to delete, and forgets them.
func (s *catalogStore) takeDropped() []reference {
	s.mu.Lock()
	defer s.mu.Unlock()
	dropped := s.dropped
	s.dropped = nil
	return dropped
}

// unlessDropped is called if reading an object has failed with cause. It returns errOvertaken if the
// archive no longer needs that object, and otherwise cause.
func (s *catalogStore) unlessDropped(ctx context.Context, ref reference, cause error) error {
	c, err := s.load(ctx)
	if err != nil {
		return err
	} else if !c.references()[ref] {
		return errOvertaken
	}
	return cause
}
