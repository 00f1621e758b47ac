package crypt_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
	"github.com/walstore/walstore/recovery"
)

// The tests in this file change a store's files and then correct the checksums.

// wantNotAuthentic requires that a read fails for its authentication, and not for a checksum.
func wantNotAuthentic(t *testing.T, err error) {
	t.Helper()
	damage, ok := errors.AsType[*walstore.CorruptError](err)
	if !ok || !strings.Contains(damage.Reason, "encrypted") {
		t.Fatalf("got error %v, want a failed authentication", err)
	}
}

func wantEntryRefused(t *testing.T, fsys *simfs.FS, index uint64) {
	t.Helper()
	with(fsys, func(_ *walstore.Store, l *walstore.Log) {
		wantNotAuthentic(t, errorOf(l.Read(index)))
	}, walstore.WithEncryptionKey(keyA), walstore.ReadOnly())
}

func TestAnAlteredEntryReadsInAClearStore(t *testing.T) {
	defer expect.Recover(t)
	fsys := history(nil)
	simstore.FindEntry(fsys, 1, 5).Alter(fsys, simstore.MakeClear)
	with(fsys, func(_ *walstore.Store, l *walstore.Log) { expect.Equal(t, expect.Must(l.Read(5)).Value[0], 0) })
}

func TestNoAlteredByteOfAnEntryReads(t *testing.T) {
	defer expect.Recover(t)
	for _, compression := range []walstore.Compression{walstore.NoCompression, walstore.LZ4} {
		original := simfs.New()
		with(original, func(_ *walstore.Store, l *walstore.Log) {
			appendEntries(l, 1, 3, 60)
		}, walstore.WithEncryptionKey(keyA), walstore.WithCompression(compression))
		record := simstore.FindEntry(original, 1, 2)
		expect.Equal(t, record.Flags.Codec(), format.Codec(compression))
		for i := range record.Payload {
			fsys := original.Kill()
			record.Alter(fsys, func(_, payload []byte) { payload[i] ^= 1 })
			wantEntryRefused(t, fsys, 2)
		}
		const entryType, flags = 28, 30
		for at, bit := range map[int]byte{entryType: 4, flags: byte(format.FlagTime), flags + 1: byte(format.FlagKey >> 8)} {
			fsys := original.Kill()
			record.Alter(fsys, func(header, _ []byte) { header[at] ^= bit })
			wantEntryRefused(t, fsys, 2)
		}
	}
}

func TestAnEntryDoesNotReadUnderAnotherLogIndexOrTerm(t *testing.T) {
	defer expect.Recover(t)
	original := simfs.New()
	add := func(l *walstore.Log, index, term uint64) {
		expect.Must(l.Append(walstore.Entry{Index: index, Term: term, Value: secret(index, 50)}))
	}
	var otherTerm simstore.Stored
	with(original, func(s *walstore.Store, a *walstore.Log) {
		add(a, 1, 2)
		add(a, 2, 1)
		otherTerm = simstore.FindEntry(original, 1, 2)
		expect.OK(a.DeleteRange(2, 2))
		add(a, 2, 2)
		add(expect.Must(s.OpenLog("b")), 2, 2)
	}, walstore.WithEncryptionKey(keyA))
	otherStore := simfs.New()
	with(otherStore, func(_ *walstore.Store, a *walstore.Log) { add(a, 2, 2) }, walstore.WithEncryptionKey(keyA))

	for _, from := range []simstore.Stored{
		otherTerm, simstore.FindEntry(original, 1, 1), simstore.FindEntry(original, 2, 2), simstore.FindEntry(otherStore, 1, 2),
	} {
		fsys := original.Kill()
		simstore.FindEntry(fsys, 1, 2).Alter(fsys, func(_, payload []byte) { expect.Equal(t, copy(payload, from.Payload), len(payload)) })
		wantEntryRefused(t, fsys, 2)
	}

	editCatalog(original, func(c *catalog.Catalog) { c.Log(1).Name, c.Log(2).Name = "b", "a" })
	wantEntryRefused(t, original, 2)
	expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(original))).Sound(), true)
	expect.Equal(t, len(expect.Must(recovery.Check("/s", recovery.WithFS(original), recovery.WithEncryptionKey(keyA))).Damage), 2)
}

func TestAClearEntryDoesNotReadInPlaceOfAnEncryptedOne(t *testing.T) {
	defer expect.Recover(t)
	later := history(nil, keyA)
	// Index 10 was clear once, and is then used again.
	reused := history(nil)
	with(reused, func(_ *walstore.Store, l *walstore.Log) {
		expect.OK(l.DeleteRange(10, 10))
		appendEntries(l, 10, 10, 100)
	}, walstore.WithEncryptionKey(keyA))
	for fsys, index := range map[*simfs.FS]uint64{history(keyA): 1, later: 11, reused: 10} {
		simstore.FindEntry(fsys, 1, index).Alter(fsys, simstore.MakeClear)
		wantEntryRefused(t, fsys, index)
	}
}

// editCatalog gives a closed store a changed checkpoint.
func editCatalog(fsys *simfs.FS, edit func(*catalog.Catalog)) {
	manifest := disk.NewManifest(simstore.Dir(fsys), 0)
	cat := expect.Must(manifest.Read())
	edit(cat)
	manifest.Encrypted = cat.Keyring != nil
	expect.OK(manifest.Publish(cat.EncodeCheckpoint(), format.MaxSegmentSize))
}

func setStored(c *catalog.Catalog, key, value []byte) {
	c.ApplyControl(&format.Control{Op: format.OpSet, Log: 1, Key: key, Value: value})
}

func TestNoAlteredValueReads(t *testing.T) {
	defer expect.Recover(t)
	original := history(nil, keyA)
	with(original, func(s *walstore.Store, _ *walstore.Log) {
		expect.OK(expect.Must(s.OpenLog("b")).Set([]byte{0}, secret(0, 30)))
	}, walstore.WithEncryptionKey(keyA))
	stored := func(c *catalog.Catalog, log uint32, key byte) []byte {
		value, _ := c.Log(log).Value([]byte{key})
		return bytes.Clone(value)
	}
	for _, replacement := range []func(c *catalog.Catalog) []byte{
		func(*catalog.Catalog) []byte { return secret(0, 30) },
		func(*catalog.Catalog) []byte { return nil },
		func(c *catalog.Catalog) []byte { return stored(c, 1, 1) },
		func(c *catalog.Catalog) []byte { return stored(c, 2, 0) },
		func(c *catalog.Catalog) []byte { return append(stored(c, 1, 0), 0) },
	} {
		fsys := original.Kill()
		editCatalog(fsys, func(c *catalog.Catalog) { setStored(c, []byte{0}, replacement(c)) })
		with(fsys, func(_ *walstore.Store, l *walstore.Log) {
			wantNotAuthentic(t, errorOf(l.Get([]byte{0})))
		}, walstore.WithEncryptionKey(keyA), walstore.ReadOnly())

		expect.Is(t, errorOf(tryOpen(fsys, walstore.WithEncryptionKey(keyA), walstore.TruncateOnCorruption())), walstore.ErrCorrupt)
		expect.Equal(t, expect.Must(recovery.Repair("/s", recovery.WithFS(fsys), recovery.WithEncryptionKey(keyA))).StateUnsure, true)
		with(fsys, func(_ *walstore.Store, l *walstore.Log) {
			expect.Is(t, errorOf(l.Get([]byte{0})), walstore.ErrNotFound)
		}, walstore.WithEncryptionKey(keyA), walstore.VerifyAll())
	}
}

// correctPages gives each page of a snapshot's file the checksum that its payload and place call for.
func correctPages(file []byte, nonce uint64) {
	for page, data := range slices.Collect(slices.Chunk(file, format.PageSize)) {
		binary.LittleEndian.PutUint32(data[4092:], wire.Sum(uint32(nonce>>32^nonce^uint64(page)), data[:4092]))
	}
}

func TestNoAlteredSnapshotReads(t *testing.T) {
	defer expect.Recover(t)
	original := history(nil)
	with(original, func(_ *walstore.Store, l *walstore.Log) {
		saveSnapshot(l, 2, 20_000)
		saveSnapshot(l, 1, 20_000)
	}, walstore.WithEncryptionKey(keyA))
	var records []format.Snapshot
	editCatalog(original, func(c *catalog.Catalog) { records = c.Log(1).Snapshots() })
	inClear, other, target := records[0], records[1], records[2]
	contents := func(record format.Snapshot) []byte { return original.Contents("/s/" + record.FileName()) }
	page := func(file []byte, n int) []byte { return file[n*format.PageSize:][:format.PageSize] }

	for name, alter := range map[string]func(record *format.Snapshot, file []byte) []byte{
		"header":       func(_ *format.Snapshot, file []byte) []byte { file[5]++; return file },
		"data":         func(_ *format.Snapshot, file []byte) []byte { file[9000]++; return file },
		"page's place": func(_ *format.Snapshot, file []byte) []byte { copy(page(file, 2), page(file, 1)); return file },
		"other file":   func(*format.Snapshot, []byte) []byte { return contents(other) },
		"other key":    func(r *format.Snapshot, _ []byte) []byte { r.Secrets = other.Secrets; return contents(other) },
		"size":         func(r *format.Snapshot, file []byte) []byte { r.Size--; return file },
		"clear": func(r *format.Snapshot, _ []byte) []byte {
			r.Secrets, r.Size = "", inClear.Size
			var body wire.Writer
			body.Uint(r.Term, r.Index, 0)
			file := contents(inClear)
			copy(file, wire.Wrap("WSSN", r.Nonce, 0, body))
			return file
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			fsys, record := original.Kill(), target
			file := alter(&record, contents(target))
			correctPages(file, record.Nonce)
			fsys.Replace("/s/"+record.FileName(), file)
			editCatalog(fsys, func(c *catalog.Catalog) { setStored(c, record.Key(), record.Value()) })

			with(fsys, func(_ *walstore.Store, l *walstore.Log) {
				wantNotAuthentic(t, checkSnapshot(l, walstore.SnapshotInfo{ID: record.ID(), Index: 1, Size: 20_000}))
			}, walstore.WithEncryptionKey(keyA), walstore.ReadOnly())
			with(fsys, func(s *walstore.Store, _ *walstore.Log) {
				expect.Equal(t, s.Stats().LostSnapshots, 1)
			}, walstore.WithEncryptionKey(keyA), walstore.ReadOnly(), walstore.VerifyAll())
			expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(fsys))).Sound(), true)
			expect.Equal(t, expect.Must(recovery.Check("/s", recovery.WithFS(fsys), recovery.WithEncryptionKey(keyA))).Sound(), false)
		})
	}
}

func TestAnEncryptedStoreDoesNotPassForAClearOne(t *testing.T) {
	defer expect.Recover(t)
	fsys := history(keyA)
	follower, _ := simstore.Open(t, fsys, walstore.WithEncryptionKey(keyA), walstore.ReadOnly())
	var killed *simfs.FS
	with(fsys, func(_ *walstore.Store, l *walstore.Log) {
		fill(l, 1)
		killed = fsys.Kill()
	}, walstore.WithEncryptionKey(keyA))
	putKeyring(fsys, nil)
	putKeyring(killed, nil)
	expect.Is(t, follower.Refresh(), walstore.ErrCorrupt)
	expect.Is(t, errorOf(tryOpen(killed)), walstore.ErrCorrupt)
	expect.Is(t, errorOf(recovery.Repair("/s", recovery.WithFS(killed))), walstore.ErrCorrupt)
}
