package engine_test

import (
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestOwningALogOfANilStoreFails(t *testing.T) {
	_, err := engine.Own((*walstore.Store)(nil), "raft", format.Raft)
	expect.Is(t, err, walstore.ErrInvalid)
}

func TestLogKeepsItsPointerUntilItIsDropped(t *testing.T) {
	defer expect.Recover(t)
	s, l := simstore.Open(t, simfs.New())
	expect.Equal(t, expect.Must(s.Log("a")), l)
	expect.OK(s.DropLog("a"))
	expect.Equal(t, expect.Must(s.OpenLog("a")) != l, true)
}
