package logstore

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func open(t *testing.T, disk *simfs.FS) *Store {
	store, _ := simstore.Open(t, disk)
	return New(expect.Must(engine.Own(store, "raft", format.Raft)))
}

func (s *Store) vote() string {
	term, _ := s.GetUint64([]byte(voteTermKey))
	candidate, _ := s.Get([]byte(voteCandidateKey))
	return fmt.Sprintf("%d %s", term, candidate)
}

func TestVoteIsStoredWholeOrNotAtAll(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s := open(t, disk)
	for term, candidate := range []string{"a", "b", "c"} {
		term := uint64(term + 1)
		expect.OK(errors.Join(s.SetUint64([]byte(CurrentTermKey), term), s.SetUint64([]byte(voteTermKey), term)))
		expect.Equal(t, open(t, disk.PowerCut(rand.New(rand.NewPCG(term, 0)))).vote(), fmt.Sprint(term, " "))
		expect.OK(s.Set([]byte(voteCandidateKey), []byte(candidate)))
		expect.Equal(t, open(t, disk.Kill()).vote(), fmt.Sprint(term, " ", candidate))
	}
}

func TestVoteThatIsCopiedCandidateFirstIsKept(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, simfs.New())
	for term, candidate := range []string{"a", "b"} {
		term := uint64(term + 1)
		expect.OK(errors.Join(s.SetUint64([]byte(CurrentTermKey), term), s.Set([]byte(voteCandidateKey), []byte(candidate)), s.SetUint64([]byte(voteTermKey), term)))
		expect.Equal(t, s.vote(), fmt.Sprint(term, " ", candidate))
	}
}

func TestVoteOfTheCurrentTermIsNeverCleared(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, simfs.New())
	expect.OK(errors.Join(s.SetUint64([]byte(CurrentTermKey), 2), s.SetUint64([]byte(voteTermKey), 2), s.Set([]byte(voteCandidateKey), []byte("a"))))
	expect.OK(s.SetUint64([]byte(voteTermKey), 2))
	expect.Equal(t, s.vote(), "2 a")
}
