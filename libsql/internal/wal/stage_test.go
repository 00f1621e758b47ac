package wal

import (
	"bytes"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestSpilledPageThatTheDiskChangedIsRefused(t *testing.T) {
	const size = 64 << 10
	s := stage{dir: t.TempDir(), pageSize: size}
	defer s.clear()
	last := uint32(stageMemory/size + 2)
	for page := range last {
		expect.OK(s.put(page+1, bytes.Repeat([]byte{byte(page)}, size)))
	}
	start := make([]byte, 100)
	expect.OK(s.get(last, start))
	expect.Equal(t, start[99], byte(last-1))

	expect.Must(s.file.WriteAt([]byte{9}, size+5000))
	expect.OK(s.get(last-1, start))
	expect.Equal(t, s.get(last, start) != nil, true)
	expect.Equal(t, s.each(func(Page) error { return nil }) != nil, true)
}
