package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

type dumper struct {
	*output
	log                         string
	from, to                    uint64
	width                       int
	reverse, chunks, all, state bool
	keys                        keyFlags
}

func dumpCommand(out *output) *cobra.Command {
	d := &dumper{output: out}
	cmd := &cobra.Command{
		Use:   "dump DIR",
		Short: "Print a store's entries, state or chunks",
		Args:  arguments(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := d.keys.read(cmd); err != nil {
				return err
			}
			return d.run(args[0])
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&d.log, "log", "", "only this log")
	flags.Uint64Var(&d.from, "from", 0, "lowest index")
	flags.Uint64Var(&d.to, "to", math.MaxUint64, "highest index")
	flags.Lookup("to").DefValue = "0" // keeps the huge number out of the help
	flags.BoolVar(&d.reverse, "reverse", false, "newest first")
	flags.IntVar(&d.width, "width", 48, "bytes of a value to show, or 0 for all; JSON has all")
	flags.BoolVar(&d.chunks, "chunks", false, "show chunks and their records, as they lie on disk")
	flags.BoolVar(&d.all, "all", false, "like --chunks, with the deleted, rolled-back and provisional records too")
	flags.BoolVar(&d.state, "state", false, "show the key-value state, such as raft's term and vote")
	d.keys.register(cmd, "the `file` with an encrypted store's key")
	cmd.MarkFlagsMutuallyExclusive("state", "chunks")
	cmd.MarkFlagsMutuallyExclusive("state", "all")
	return cmd
}

func (d *dumper) run(dir string) error {
	if d.from > d.to {
		return fmt.Errorf("--from %d is above --to %d", d.from, d.to)
	}
	store, err := walstore.Open(dir, d.keys.storeOptions(walstore.ReadOnly())...)
	if err != nil {
		return err
	}
	defer store.Close()
	if store.Stats().Encrypted && !d.keys.given() && !d.chunks && !d.all {
		return fmt.Errorf("%w: %s is encrypted, and without its key only --chunks and --all can be shown", walstore.ErrEncryptionKey, dir)
	}
	logs := slices.DeleteFunc(store.Logs(), func(l walstore.LogInfo) bool { return d.log != "" && l.Name != d.log })
	if d.log != "" && len(logs) == 0 {
		return fmt.Errorf("%s has no log %q", dir, d.log)
	}
	defer d.endItems()
	if d.chunks || d.all {
		return d.dumpChunks(store)
	}
	dump, heading := d.dumpEntries, "LOG\tINDEX\tTERM\tTYPE\tRECORD\tTIME\tKEY\tSIZE\tVALUE"
	if d.state {
		dump, heading = d.dumpState, "LOG\tKEY\tVALUE"
	}
	if !d.json {
		d.line(heading)
	}
	for _, info := range logs {
		log, err := store.Log(info.Name)
		if err == nil {
			err = dump(log, info)
		}
		// The writer may have dropped the log meanwhile.
		if err != nil && !errors.Is(err, walstore.ErrNotFound) {
			return err
		}
	}
	return nil
}

type entryJSON struct {
	Log    string `json:"log"`
	Index  uint64 `json:"index"`
	Term   uint64 `json:"term"`
	Type   uint8  `json:"type"`
	Record string `json:"record"`
	Time   string `json:"time,omitempty"`
	Key    []byte `json:"key"`
	Value  []byte `json:"value"`
}

func (d *dumper) dumpEntries(log *walstore.Log, info walstore.LogInfo) error {
	// Stop at the last index from when the dump began, or a busy writer would keep it
	// going for ever. If the writer deletes the entries being read, restart after the last
	// one that was printed.
	from := d.from
	to := min(d.to, info.Last)
	for restart := true; restart; {
		entries := log.Entries(from)
		restart = false
		if d.reverse {
			entries = log.Backward(to)
		}
		for e, err := range entries {
			restart = errors.Is(err, walstore.ErrDeleted)
			if restart {
				_, _ = fmt.Fprintln(d.stderr, "walstore: note:", err)
				break
			}
			if damage, ok := errors.AsType[*walstore.CorruptError](err); ok && (damage.First > to || damage.Last < from) && damage.Log != "" {
				return nil
			}
			if err != nil || e.Index < from || e.Index > to || d.err != nil {
				return err
			}
			d.printEntry(info, &e)
			if e.Index == from && d.reverse || e.Index == to && !d.reverse {
				return nil
			} else if d.reverse {
				to = e.Index - 1
			} else {
				from = e.Index + 1
			}
		}
	}
	return nil
}

func (d *dumper) printEntry(info walstore.LogInfo, e *walstore.Entry) {
	doc := entryJSON{Log: info.Name, Index: e.Index, Term: e.Term, Type: e.Type, Record: e.ID.String(), Key: e.Key, Value: e.Value}
	when := "-"
	key := "-"
	value := preview(e.Value, d.width)
	if !e.Time.IsZero() {
		doc.Time = e.Time.UTC().Format(time.RFC3339Nano)
		when = doc.Time
	}
	if d.json {
		printItem(d.output, doc)
		return
	}
	if e.Key != nil {
		key = preview(e.Key, d.width)
	}
	if batch, err := frames.Parse(e.Value); err == nil && info.Kind != "plain" {
		value = fmt.Sprintf("%d frames of %d bytes", batch.Count, batch.PageSize)
		if batch.Count > 0 && batch.Frame(batch.Count-1).Commit != 0 {
			value += fmt.Sprintf(", commit at %d pages", batch.PageCount)
		}
	}
	d.line(fmt.Sprintf("%s\t%d\t%d\t%d\t%v\t%s\t%s\t%d\t%s", escape(info.Name), e.Index, e.Term, e.Type, e.ID, when, key, len(e.Value), value))
}

type pairJSON struct {
	Log    string  `json:"log"`
	Key    []byte  `json:"key"`
	Value  []byte  `json:"value"`
	Number *uint64 `json:"number,omitempty"`
}

// stateNumber returns a value as raftadapter's GetUint64 reads it. It returns nil unless
// the value has 8 bytes and is not printable text, such as an address of 8 characters.
func stateNumber(log *walstore.Log, key, value []byte) *uint64 {
	isText := utf8.Valid(value) && !bytes.ContainsFunc(value, func(r rune) bool { return !unicode.IsPrint(r) })
	if len(value) != 8 || isText {
		return nil
	}
	littleEndianKey := format.LittleEndianKey(bytes.TrimPrefix(key, format.LittleEndianKey(nil)))
	if migrated, _ := log.Get(littleEndianKey); bytes.Equal(migrated, value) {
		return new(binary.LittleEndian.Uint64(value))
	}
	return new(binary.BigEndian.Uint64(value))
}

func (d *dumper) dumpState(log *walstore.Log, info walstore.LogInfo) error {
	keys, err := log.Keys()
	for _, key := range keys {
		value, err := log.Get(key)
		if err != nil {
			return err
		}
		number := stateNumber(log, key, value)
		if d.json {
			printItem(d.output, pairJSON{info.Name, key, value, number})
			continue
		}
		shown := preview(value, d.width)
		if number != nil {
			shown = fmt.Sprint(*number)
		}
		d.line(escape(info.Name) + "\t" + preview(key, d.width) + "\t" + shown)
	}
	return err
}
