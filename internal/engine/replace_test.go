package engine_test

import (
	"testing"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestCopyReplacesOnlyAnEntryOfItsOwnTerm(t *testing.T) {
	defer expect.Recover(t)
	store, _ := simstore.Open(t, simfs.New())
	log := expect.Must(engine.Own(store, "raft", format.Raft))
	expect.OK(log.Append([]format.Entry{{Index: 1, Term: 2}}, engine.AppendOptions{}))
	expect.Is(t, engine.Replace(log, format.Entry{Index: 1, Term: 1}), commit.ErrConflict)
	expect.OK(engine.Replace(log, format.Entry{Index: 1, Term: 2}))
}
