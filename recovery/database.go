package recovery

// Checking a database file
//
// The check holds no lock, so a checkpoint may write the file while it is read. It therefore takes
// the hashes of the pages before and after it reads them, and reports only a page that has the same
// hash both times and still does not match it.

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

const (
	// maxListedPages bounds the damaged pages of one file that a report lists one by one.
	maxListedPages = 100
	// maxAttempts bounds the attempts to get the hashes between two checkpoints of a running writer.
	maxAttempts = 5
)

// databaseCheck is the check of the database file that belongs to one log.
type databaseCheck struct {
	options
	dir       disk.Dir
	log       string
	tablePath string
	// path is the file's. isReplica says that no other program may write it. byLabel says that the
	// path is only where the file last was, and so may be that of the original if the store is a copy.
	path               string
	isReplica, byLabel bool
	file               *os.File
}

// checkDatabases adds to a report the damage in the files of the store's databases.
func (o options) checkDatabases(dir disk.Dir, logs *catalog.Catalog, report *Report) error {
	if logs == nil {
		return nil
	}
	for _, log := range logs.SortedLogs() {
		if _, ok := log.Value([]byte(dbfile.RecordKey)); !ok || log.Kind != format.Database && log.Kind != format.Raft {
			continue
		}
		c := &databaseCheck{options: o, dir: dir, log: log.Name, tablePath: dir.File(dbfile.TableName(log.Name))}
		beside, isOwnStore := strings.CutSuffix(dir.Path, dbfile.StoreSuffix)
		switch {
		case log.Kind == format.Raft:
			c.path, c.isReplica = dir.File(dbfile.ReplicaName), true
		case isOwnStore && log.Name == dbfile.OwnLog:
			c.path = beside
		default:
			c.path, c.byLabel = dbfile.DatabasePath(dir.FS, c.tablePath), true
		}
		storeIsSound := report.Sound()
		// A store that is damaged itself may be unable to say what the file should hold.
		if err := c.run(report); err != nil && storeIsSound {
			return fmt.Errorf("%s: %w", c.path, err)
		}
	}
	return nil
}

// Read implements [dbfile.Reader].
func (c *databaseCheck) Read(p []byte, offset int64) error {
	n, err := c.file.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		clear(p[n:])
		return nil
	}
	return err
}

func (c *databaseCheck) run(report *Report) (err error) {
	c.file, err = os.Open(c.path)
	switch {
	case err != nil && c.byLabel:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return c.reportMissing(report)
	case err != nil:
		return err
	}
	defer c.file.Close()
	before, err := c.hashes(report)
	if before == nil {
		return err
	}
	defer before.Close()
	suspects, err := before.Scan(1, before.Pages())
	if err != nil {
		return err
	}
	report.Bytes += int64(before.Pages()) * int64(before.PageSize)
	if suspects.IsEmpty() {
		return nil
	}
	after, err := c.hashes(report)
	if after == nil {
		return err
	}
	defer after.Close()
	return c.confirm(report, suspects, before, after)
}

// reportMissing reports a file that is gone, if the store needs it.
func (c *databaseCheck) reportMissing(report *Report) error {
	// A store that came from an archive or a migration has neither the file nor its table.
	if dbfile.DatabasePath(c.dir.FS, c.tablePath) == "" {
		return nil
	}
	state, err := c.readState()
	if err == nil && (c.isReplica || state.hasFrames) {
		c.add(report, "the database file is missing")
	}
	return err
}

// confirm reports the suspects that no checkpoint explains.
func (c *databaseCheck) confirm(report *Report, suspects *roaring.Bitmap, before, after *dbfile.Table) error {
	count := 0
	for it := suspects.Iterator(); it.HasNext(); {
		page := it.Next()
		old, oldErr := before.Hash(page)
		current, err := after.Hash(page)
		if oldErr != nil || err != nil || old != current {
			continue
		}
		damaged, err := after.Scan(page, page)
		if err != nil {
			return err
		} else if damaged.IsEmpty() {
			continue
		}
		if count++; count <= maxListedPages {
			report.Damage = append(report.Damage, (*walstore.CorruptError)(dbfile.PageDamage(c.path, page, after.PageSize)))
		}
	}
	if count > maxListedPages {
		c.add(report, fmt.Sprintf("%d more pages of the database do not match their hashes", count-maxListedPages))
	}
	return nil
}

func (c *databaseCheck) add(report *Report, reason string) {
	report.Damage = append(report.Damage, &walstore.CorruptError{File: c.path, Reason: reason})
}

// hashes returns a table that adds up to the log's present record. It returns nil if there is
// nothing to check against, and then has reported any damage that this is due to.
func (c *databaseCheck) hashes(report *Report) (*dbfile.Table, error) {
	state, err := c.readState()
	for attempt := 0; err == nil && attempt < maxAttempts; attempt++ {
		table, unverifiable, failure := c.tableFor(state)
		if table != nil || failure != nil {
			return table, failure
		}
		earlier := state
		if state, err = c.readState(); err == nil && state.Record == earlier.Record {
			if unverifiable {
				c.add(report, "the database file does not match its checksum, and the hashes that would tell at which pages are lost")
			}
			break
		}
	}
	return nil, err
}

// tableFor returns nil if the record does not describe the file, or no table adds up to it.
// unverifiable says that the latter proves damage, unless a writer has moved on meanwhile.
func (c *databaseCheck) tableFor(state fileState) (table *dbfile.Table, unverifiable bool, err error) {
	info, err := c.file.Stat()
	if err != nil {
		return nil, false, err
	}
	header, err := dbfile.ReadHeader(c)
	if err != nil {
		return nil, false, err
	}
	// Another program may write a local database whenever its store has no frames.
	mayBeWritten := !c.isReplica && (!state.hasFrames || c.byLabel)
	looksWritten := dbfile.Stamp(info) != state.Stamp || header.LeftWALMode()
	if state.Restoring || mayBeWritten && looksWritten {
		return nil, false, nil
	}
	config := dbfile.Config{FS: c.dir.FS, Path: c.tablePath, ReadOnly: true, Resident: true, Database: c, DatabasePath: c.path, PageSize: state.PageSize}
	if table, err = dbfile.Load(config, state.Pages); err != nil {
		return nil, false, err
	}
	if state.Target != 0 {
		err = table.Exclude(state.overwritten, state.pageCount)
	}
	addsUp := table.Sum() == state.Sum
	if err == nil && !addsUp {
		addsUp, err = table.Rebuild(state.Sum)
	}
	var rewritten bool
	if err == nil && addsUp && mayBeWritten {
		rewritten, err = table.HeaderRewritten()
	}
	if err == nil && addsUp && !rewritten {
		return table, false, nil
	}
	table.Close()
	// A raft log has entries that were skipped, so there overwritten may hold too many pages.
	exact := !c.isReplica || state.Target == 0
	return nil, !addsUp && exact, err
}

// fileState is what a log says of its database file.
type fileState struct {
	dbfile.Record
	hasFrames bool
	// overwritten holds the pages that an unfinished checkpoint writes, and pageCount is the size after it.
	overwritten *roaring.Bitmap
	pageCount   uint32
}

func (c *databaseCheck) readState() (s fileState, err error) {
	store, err := walstore.Open(c.dir.Path, walstore.WithFS(c.fs), walstore.ReadOnly(), walstore.TolerateDamage(), walstore.WithLogger(c.dir.Logger))
	if err != nil {
		return s, err
	}
	defer store.Close()
	log, err := store.Log(c.log)
	if err != nil {
		return s, err
	}
	stored, err := log.Get([]byte(dbfile.RecordKey))
	if err != nil {
		return s, err
	}
	if s.Record, err = dbfile.DecodeRecord(stored); err != nil {
		return s, err
	}
	info, err := log.Info()
	if err != nil {
		return s, err
	}
	s.hasFrames = info.Entries > 0 && info.Last > s.Applied
	s.overwritten, s.pageCount = roaring.New(), s.Pages
	for index := max(s.Applied+1, info.First); index <= min(s.Target, info.Last); index++ {
		var e format.Entry
		if engine.LogSourceOf(store).Read(c.log, index, &e) != nil {
			continue // a checkpoint has freed it since, and the sum will not add up
		}
		batch, err := frames.Parse(e.Value)
		for i := 0; err == nil && i < batch.Count; i++ {
			s.overwritten.Add(batch.Frame(i).PageNo)
			s.pageCount = batch.Frame(i).Commit
		}
	}
	return s, nil
}
