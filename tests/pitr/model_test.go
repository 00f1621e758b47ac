//go:build cgo

package pitr

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

var ctx = context.Background()

const schema = `BEGIN; CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, b BLOB);
	CREATE TABLE IF NOT EXISTS steps (id INTEGER PRIMARY KEY, count); INSERT OR IGNORE INTO steps VALUES (1, 0); COMMIT`

// step is one transaction. It deletes the rows from an id on, and then writes some.
type step struct {
	deleteFrom int
	rows       map[int][]byte
}

// newStep derives a step from a seed. One in 25 needs several log entries.
func newStep(seed uint64) step {
	source := rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)})
	rng := rand.New(source)
	s := step{deleteFrom: 1000, rows: make(map[int][]byte)}
	if rng.IntN(6) == 0 {
		s.deleteFrom = rng.IntN(100)
	}
	count, size := 1+rng.IntN(4), 1+rng.IntN(6000)
	if seed%25 == 24 {
		count, size = 40, 30_000
	}
	for _, id := range rng.Perm(100)[:count] {
		s.rows[id] = make([]byte, size)
		_, _ = source.Read(s.rows[id])
	}
	return s
}

func (s step) commit(db *sql.DB) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	_, err = tx.Exec("UPDATE steps SET count = count + 1; DELETE FROM t WHERE id >= ?", s.deleteFrom)
	for id, value := range s.rows {
		if err == nil {
			_, err = tx.Exec("REPLACE INTO t VALUES (?, ?)", id, value)
		}
	}
	if err != nil {
		return err
	}
	return tx.Commit()
}

// rows holds the hash of each row of t.
type rows map[int][sha256.Size]byte

// model is a database's history. states[n] is t after n steps.
type model struct {
	states  []rows
	seed    uint64
	moments []moment
}

// moment is a time between two transactions, with what a restore of it must give.
type moment struct {
	time     time.Time
	position uint64
	rows     rows
}

func newModel() *model { return &model{states: []rows{{}}} }

func (m *model) current() rows { return m.states[len(m.states)-1] }

// next adds a step to the model, and returns it.
func (m *model) next() step {
	m.seed++
	s, after := newStep(m.seed), maps.Clone(m.current())
	maps.DeleteFunc(after, func(id int, _ [sha256.Size]byte) bool { return id >= s.deleteFrom })
	for id, value := range s.rows {
		after[id] = sha256.Sum256(value)
	}
	m.states = append(m.states, after)
	return s
}

// positioner is a *libsql.Connector or a *replicated.Node.
type positioner interface{ Position() (uint64, error) }

// run commits steps, and notes the moment after each.
func (m *model) run(db *sql.DB, source positioner, steps int) {
	for range steps {
		expect.OK(m.next().commit(db))
		m.moments = append(m.moments, moment{time.Now(), expect.Must(source.Position()), m.current()})
	}
}

// rewind forgets the steps after the first count, which a crash has taken back. It returns how many those were.
func (m *model) rewind(count int) (lost int) {
	lost = len(m.states) - 1 - count
	m.states, m.moments = m.states[:count+1], m.moments[:min(count, len(m.moments))]
	return lost
}

func stepCount(db *sql.DB) int {
	return expect.Must(strconv.Atoi(sqltest.Run(db, "SELECT count FROM steps")))
}

func readRows(db *sql.DB) rows {
	found, result := make(rows), expect.Must(db.Query("SELECT id, b FROM t"))
	defer result.Close()
	for result.Next() {
		var id int
		var value []byte
		expect.OK(result.Scan(&id, &value))
		found[id] = sha256.Sum256(value)
	}
	expect.OK(result.Err())
	return found
}

// restore returns the rows and the count of steps in a restored file, as stock SQLite reads it.
func restore(t *testing.T, a *archive.Archive, target archive.Target) (rows, int, error) {
	path := filepath.Join(t.TempDir(), "restored.db")
	if _, err := a.RestoreDatabase(ctx, path, target); err != nil {
		return nil, 0, err
	}
	db := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStockWAL())))
	defer db.Close()
	if verdict := sqltest.Run(db, "PRAGMA integrity_check"); verdict != "ok" {
		return nil, 0, errors.New(verdict)
	}
	return readRows(db), stepCount(db), nil
}

func compare(t *testing.T, a *archive.Archive, target archive.Target, want rows) error {
	got, count, err := restore(t, a, target)
	if err == nil && !maps.Equal(got, want) {
		err = fmt.Errorf("its rows after %d steps differ from the model's", count)
	}
	if err != nil {
		return fmt.Errorf("restore of %+v: %w", target, err)
	}
	return nil
}

// check verifies the archive, and restores its end and a sample of moments by time and by position.
func (m *model) check(t *testing.T, a *archive.Archive, moments []moment) {
	t.Helper()
	expect.OK(a.Verify(ctx))
	expect.OK(compare(t, a, archive.Target{}, m.current()))
	spans := expect.Must(a.ListDatabase(ctx))
	sample := []moment{moments[0]}
	for range 4 {
		sample = append(sample, moments[rand.IntN(len(moments))])
	}
	for _, at := range sample {
		expect.OK(compare(t, a, archive.Target{Time: at.time}, at.rows))
		span := slices.IndexFunc(spans, func(s archive.Span) bool { return !s.Last.Time.Before(at.time) })
		expect.OK(compare(t, a, archive.Target{Position: at.position, Span: spans[span].Number}, at.rows))
	}
}

func wantSpans(t *testing.T, a *archive.Archive, count int) []archive.Span {
	t.Helper()
	spans := expect.Must(a.ListDatabase(ctx))
	if len(spans) != count {
		t.Fatalf("want %d spans, got %+v", count, spans)
	}
	return spans
}

func TestTheComparisonNoticesOneTransaction(t *testing.T) {
	defer expect.Recover(t)
	a, m := openArchive(t.TempDir()), newModel()
	db := openLocal(t, filepath.Join(t.TempDir(), "app.db"), "").archiveTo(a)
	m.run(db.DB, db.connector, 3)
	db.stop()
	at := archive.Target{Time: m.moments[1].time}
	expect.OK(compare(t, a, at, m.moments[1].rows))
	expect.Equal(t, compare(t, a, at, m.moments[0].rows) != nil && compare(t, a, at, m.moments[2].rows) != nil, true)
}
