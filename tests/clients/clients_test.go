//go:build cgo

// Package clients_test runs other projects' libraries and drivers against the SQL driver.
package clients_test

import (
	"database/sql"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/libtnb/sqlite"
	"github.com/pressly/goose/v3"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

var born = time.Date(1815, 12, 10, 1, 2, 3, 4, time.FixedZone("", 3600))

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "app.db") }

func open(t *testing.T, name string) *sql.DB {
	db := expect.Must(sql.Open("walstore", name))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(db.Close())
	})
	return db
}

type Author struct {
	gorm.Model
	Name   string `gorm:"uniqueIndex"`
	Born   time.Time
	Active bool
	Note   string
	Books  []Book `gorm:"constraint:OnDelete:CASCADE"`
}

type Book struct {
	ID, AuthorID uint
	Sold         int
}

func TestGORM(t *testing.T) {
	defer expect.Recover(t)
	for _, settings := range []string{"?_foreign_keys=0&_txlock=immediate", "?_txlock=immediate"} {
		pool := open(t, newPath(t)+settings)
		db := expect.Must(gorm.Open(sqlite.Dialector{Conn: pool}, &gorm.Config{Logger: logger.Discard}))
		expect.OK(db.AutoMigrate(&Author{}, &Book{}))
		expect.OK(db.Create(&Author{Name: "first", Born: born, Active: true, Books: make([]Book, 2)}).Error)
		expect.OK(db.AutoMigrate(&Author{}, &Book{}))

		duplicate, ok := errors.AsType[*libsql.Error](db.Create(&Author{Name: "first"}).Error)
		expect.Equal(t, ok && duplicate.ExtendedCode == 2067, true)

		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				defer expect.Recover(t)
				expect.OK(db.Transaction(func(tx *gorm.DB) error {
					var book Book
					expect.OK(tx.First(&book).Error)
					return tx.Model(&book).Update("sold", book.Sold+1).Error
				}))
			})
		}
		wg.Wait()
		expect.Is(t, db.Transaction(func(tx *gorm.DB) error {
			return errors.Join(tx.Delete(&Book{ID: 1}).Error, errors.ErrUnsupported)
		}), errors.ErrUnsupported)

		// This rebuilds the parent table.
		expect.OK(db.Migrator().AlterColumn(&Author{}, "Note"))
		var author Author
		expect.OK(db.Preload("Books").First(&author, "born = ?", born).Error)
		expect.Equal(t, author.Born.Equal(born) && author.Active && !author.CreatedAt.IsZero(), true)
		expect.Equal(t, len(author.Books), 2)
		expect.Equal(t, author.Books[0].Sold, 8)

		expect.OK(db.Delete(&author).Error)
		expect.Is(t, db.First(&Author{}).Error, gorm.ErrRecordNotFound)
	}
}

func TestSqlx(t *testing.T) {
	defer expect.Recover(t)
	type person struct {
		Name string
		Born time.Time
		Died sql.NullTime
	}
	db := expect.Must(sqlx.Connect("walstore", newPath(t)))
	defer db.Close()
	db.MustExec("CREATE TABLE people (name TEXT, born DATETIME, died DATETIME)")
	tx := db.MustBegin()
	expect.Must(tx.NamedExec("INSERT INTO people (name, born, died) VALUES (:name, :born, :died)", []person{
		{Name: "a", Born: born}, {Name: "b"}, {Name: "c", Died: sql.NullTime{Time: born, Valid: true}},
	}))
	expect.OK(tx.Commit())

	query, args, err := sqlx.In("SELECT * FROM people WHERE name IN (?) ORDER BY name", []string{"a", "c"})
	expect.OK(err)
	var people []person
	expect.OK(db.Select(&people, db.Rebind(query), args...))
	expect.Equal(t, len(people), 2)
	expect.Equal(t, people[0].Born.Equal(born) && !people[0].Died.Valid, true)
	expect.Equal(t, people[1].Born.IsZero() && people[1].Died.Time.Equal(born), true)
}

var migrations = fstest.MapFS{
	"1_create.sql": {Data: []byte(`-- +goose Up
CREATE TABLE parents (id INTEGER PRIMARY KEY, name TEXT);
CREATE TABLE children (parent REFERENCES parents ON DELETE CASCADE);
INSERT INTO parents VALUES (1, 'a');
INSERT INTO children VALUES (1), (1);
-- +goose Down
DROP TABLE children;
DROP TABLE parents;
`)},
	"2_rebuild.sql": {Data: []byte(`-- +goose Up
CREATE TABLE rebuilt (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
INSERT INTO rebuilt SELECT * FROM parents;
DROP TABLE parents;
ALTER TABLE rebuilt RENAME TO parents;
`)},
	"3_vacuum.sql": {Data: []byte("-- +goose NO TRANSACTION\n-- +goose Up\nVACUUM;\n")},
}

// The default deletes the children, which is what the manual warns of.
func TestGooseRebuildKeepsChildrenWithForeignKeysOff(t *testing.T) {
	defer expect.Recover(t)
	for settings, children := range map[string]string{"?_foreign_keys=0": "2", "": "0"} {
		pool := open(t, newPath(t)+settings)
		provider := expect.Must(goose.NewProvider(goose.DialectSQLite3, pool, migrations))
		expect.Equal(t, len(expect.Must(provider.Up(t.Context()))), 3)
		expect.Equal(t, sqltest.Run(pool, "SELECT count(*) FROM children"), children)
		for _, status := range expect.Must(provider.Status(t.Context())) {
			expect.Equal(t, status.State == goose.StateApplied && status.AppliedAt.Year() >= 2000, true)
		}
		expect.Equal(t, len(expect.Must(provider.DownTo(t.Context(), 0))), 3)
		expect.Equal(t, sqltest.Run(pool, "SELECT count(*) FROM sqlite_schema WHERE name = 'parents'"), "0")
	}
}
