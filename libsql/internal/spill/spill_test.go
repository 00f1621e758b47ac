package spill

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestSpilledPageThatTheDiskChangedIsRefused(t *testing.T) {
	defer expect.Recover(t)
	const size = 64 << 10
	s := Buffer{Dir: t.TempDir(), PageSize: size}
	defer s.Reset()
	last := uint32(memorySize/size + 2)
	for page := range last {
		expect.OK(s.Put(page+1, bytes.Repeat([]byte{byte(page)}, size)))
	}
	start := make([]byte, 100)
	expect.OK(s.Get(last, start))
	expect.Equal(t, start[99], byte(last-1))

	expect.Must(s.file.WriteAt([]byte{9}, size+5000))
	expect.OK(s.Get(last-1, start))
	expect.Equal(t, s.Get(last, start) != nil, true)
	expect.Equal(t, s.Each(func(uint32, []byte) error { return nil }) != nil, true)
}

func TestPageKeepsItsSlotAndTruncateDropsLaterOnes(t *testing.T) {
	defer expect.Recover(t)
	const size = 64 << 10
	s := Buffer{Dir: t.TempDir(), PageSize: size}
	defer s.Reset()
	put := func(page uint32, fill byte) { expect.OK(s.Put(page, bytes.Repeat([]byte{fill}, size))) }
	inMemory := uint32(memorySize / size)
	for page := range inMemory + 3 {
		put(page+1, 1)
	}
	put(1, 2)
	put(inMemory+1, 3)
	s.Truncate(int(inMemory) + 2)
	put(1000, 4)

	var changed string
	visited := uint32(0)
	expect.OK(s.Each(func(page uint32, data []byte) error {
		visited++
		if data[size-1] != 1 {
			changed += fmt.Sprintf("%d:%d ", page, data[size-1])
		}
		return nil
	}))
	expect.Equal(t, changed, "1:2 257:3 1000:4 ")
	expect.Equal(t, visited, inMemory+3)
	expect.Equal(t, s.Has(inMemory+3), false)
	expect.Equal(t, len(expect.Must(os.ReadDir(s.Dir))), 0)
}
