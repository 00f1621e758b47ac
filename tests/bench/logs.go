package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore"
)

// manyLogs is a store with many idle logs, and one that is used.
type manyLogs struct {
	*walstore.Store
	log  *walstore.Log
	last uint64
}

func newManyLogs(dir string, logs int) (*manyLogs, error) {
	store, err := walstore.Open(dir, walstore.WithDurability(walstore.WriteOnly))
	if err != nil {
		return nil, err
	}
	for i := 0; i < logs && err == nil; i++ {
		var l *walstore.Log
		if l, err = store.OpenLog(fmt.Sprint("idle-", i)); err == nil {
			_, err = l.Append(walstore.Entry{Value: randomBytes[:128]})
		}
	}
	if err = errors.Join(err, store.Close()); err != nil {
		return nil, err
	}
	c := new(manyLogs)
	if c.Store, err = walstore.Open(dir); err != nil {
		return nil, err
	}
	c.log, err = c.OpenLog("busy")
	return c, err
}

func (c *manyLogs) append() error {
	position, err := c.log.Append(walstore.Entry{Value: randomBytes[:128]})
	c.last = position.Index
	return err
}

func (c *manyLogs) appendAndDelete() error {
	return errors.Join(c.append(), c.log.DeleteRange(0, c.last))
}
func (c *manyLogs) set() error { return c.log.Set([]byte("vote"), randomBytes[:8]) }

// logsSuite compares the work of one log beside few others and beside many. The
// stores run one after the other, so that the process's CPU time is that of one.
func logsSuite(c config) error {
	works := []struct {
		name  string
		times int
		op    func(*manyLogs) error
	}{
		{"Append", 20_000, (*manyLogs).append}, {"Append and delete", 10_000, (*manyLogs).appendAndDelete}, {"Set", 10_000, (*manyLogs).set},
		{"A second of idling", 20, func(*manyLogs) error { time.Sleep(time.Second); return nil }},
	}
	sizes := []int{1000, 100_000}
	cpu := make([][2]float64, len(works))
	for i, logs := range sizes {
		manyLogs, err := newManyLogs(fmt.Sprint(c.dir, "/", logs), logs)
		if err != nil {
			return err
		}
		for w, work := range works {
			before := cpuTime()
			_, failed := repeat(work.times, func() error { return work.op(manyLogs) })
			cpu[w][i] = float64((cpuTime() - before).Microseconds()) / float64(work.times)
			err = errors.Join(err, failed)
		}
		if err = errors.Join(err, manyLogs.Close()); err != nil {
			return err
		}
	}
	t := newTable("One log beside many. CPU of the whole process, in microseconds.", "work", "1,000 logs", "100,000 logs", "ratio")
	for w, work := range works {
		t.row(fmt.Sprintf("%s\t%.0f\t%.0f\t%.2fx", work.name, cpu[w][0], cpu[w][1], cpu[w][1]/cpu[w][0]))
	}
	return t.done()
}
