package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

func TestADatabaseArchiveIsListedVerifiedAndRestored(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	url := "file://" + filepath.ToSlash(filepath.Join(dir, "archive"))
	db := simdb.New("app", 512, 10, time.Now)
	archiver := expect.Must(archive.Open(url, archive.WithLogger(hclog.NewNullLogger()))).StartDatabase(db)
	expect.OK(archiver.Sync(t.Context()))
	good := db.Commit(11, 11)
	for !time.Now().After(good.Time) {
		time.Sleep(time.Millisecond)
	}
	bad := db.Commit(2, 1)
	expect.OK(archiver.Sync(t.Context()))
	last := db.Replace(1024, 3)
	expect.OK(archiver.Stop(t.Context()))

	command(t, 0, args("archive", "list", url), "SPAN FROM TO", "2-6", "gap", "another program changed the file", "8-8")
	command(t, 0, args("archive", "verify", url), "sound")
	var spans []archive.Span
	expect.OK(json.Unmarshal([]byte(command(t, 0, args("archive", "list", url, "--json"))), &spans))
	expect.Equal(t, len(spans), 2)

	for i, c := range []struct {
		position uint64
		flags    []string
	}{
		{last.Position, nil},
		{good.Position, args("--time", good.Time.Format(time.RFC3339Nano))},
		{good.Position, args("--position", fmt.Sprint(good.Position))},
		{bad.Position, args("--span", "1")},
	} {
		file := filepath.Join(dir, fmt.Sprint(i, ".db"))
		command(t, 0, append(args("archive", "restore", url, file), c.flags...), fmt.Sprint("position ", c.position))
		expect.Equal(t, bytes.Equal(expect.Must(os.ReadFile(file)), db.Bytes(c.position)), true)
	}

	file := filepath.Join(dir, "refused.db")
	for text, flags := range map[string][]string{
		"it has span 1 from":  {"--time", "2001-01-01T00:00:00Z"},
		"not a time":          {"--time", ""},
		"start at 1":          {"--position", "0"},
		"none of the others":  {"--position", "4", "--time", "2001-01-01T00:00:00Z"},
		"it holds a database": {"--point", "1"},
	} {
		command(t, 2, append(args("archive", "restore", url, file), flags...), text)
	}
	expect.Equal(t, len(expect.Must(filepath.Glob(file+"*"))), 0)
	command(t, 2, args("archive", "restore", url, filepath.Join(dir, "0.db")), "in the way")
	store := sampleStore(t)
	command(t, 2, args("archive", "push", store, url), "it holds a database")
	command(t, 0, args("archive", "push", store, url+"2"))
	command(t, 2, args("archive", "restore", url+"2", file, "--position", "1"), "it holds a store")
}
