package settings

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// replicatedLayout holds the spellings of the one value that each layout pragma has in a
// replicated database.
var replicatedLayout = map[string][]string{"page_size": {"4096"}, "encoding": {"utf-8", "utf8"}, "auto_vacuum": {"none", "0"}}

// PlanPragmas returns the pragmas that a new connection must run, in an order in which each
// takes effect. It refuses one that could have none.
func (s *Settings) PlanPragmas(replicated bool) ([]string, error) {
	var plan []string
	for _, text := range s.Pragmas {
		// One element may hold further statements.
		for p := range sqltext.Pragmas("PRAGMA " + text) {
			if err := s.checkPragma(p, replicated); err != nil {
				return nil, err
			}
		}
		// The driver enters WAL mode itself, after the layout is set, and retries if it is busy.
		p := sqltext.ParsePragma(text)
		onlyEntersWAL := p.Name == "journal_mode" && p.Value == "wal" && sqltext.AfterFirst(text) == ""
		if !onlyEntersWAL {
			plan = append(plan, text)
		}
	}
	rank := func(text string) int {
		if i := slices.Index(sqltext.LayoutPragmas, sqltext.ParsePragma(text).Name); i >= 0 {
			return i
		}
		return len(sqltext.LayoutPragmas)
	}
	slices.SortStableFunc(plan, func(a, b string) int { return cmp.Compare(rank(a), rank(b)) })
	return plan, nil
}

func (s *Settings) checkPragma(p sqltext.Pragma, replicated bool) error {
	allowed, isLayout := replicatedLayout[p.Name]
	changesLayout := isLayout && p.Value != "" && !slices.Contains(allowed, p.Value)
	if replicated && changesLayout {
		return fmt.Errorf("%w: %s=%s: a replicated database starts with %[2]s=%[4]s on every node", walstore.ErrInvalid, p.Name, p.Value, allowed[0])
	}
	leavesWAL := p.Name == "journal_mode" && p.Value != "" && p.Value != "wal"
	if leavesWAL && p.Schema != "temp" && !s.InMemory {
		return fmt.Errorf("%w: journal_mode=%s: every connection starts in WAL mode, with the store as its journal", walstore.ErrInvalid, p.Value)
	}
	if err := sqltext.RefuseKeyPragma(p.Name); err != nil || !replicated {
		return err
	}
	return checkNodePragma(p)
}
