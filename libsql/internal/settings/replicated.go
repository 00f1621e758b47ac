package settings

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// ErrExclusiveLocking refuses locking_mode=EXCLUSIVE in a replicated database.
var ErrExclusiveLocking = fmt.Errorf("%w: locking_mode=EXCLUSIVE: raft must be able to change a replicated database at any time", walstore.ErrInvalid)

// ForNode returns the settings of a node of a replicated database, without a path. query holds
// NAME=VALUE pairs as they follow the question mark in a name. pragmas run before those of query.
// ForNode refuses a setting that cannot have its effect on a node.
func ForNode(query string, pragmas []string) (Settings, error) {
	// The node makes checkpoints itself, since automatic ones would not run on followers.
	// With its default temp_store, libsql would hold a whole VACUUM in memory.
	own := []string{"wal_autocheckpoint=0", "temp_store=FILE"}
	s := Settings{BusyTimeout: DefaultBusyTimeout, Immediate: true, Pragmas: append(own, pragmas...)}
	if _, err := s.PlanPragmas(true); err != nil {
		return s, err
	}
	for pair := range strings.SplitSeq(query, "&") {
		if err := s.setForNode(pair); err != nil {
			return s, fmt.Errorf("%w: %w", walstore.ErrInvalid, err)
		}
	}
	return s, s.checkCombination()
}

// setForNode is set, except that it refuses a pair that a node cannot honour.
func (s *Settings) setForNode(pair string) error {
	known := len(s.Pragmas)
	if err := s.set(pair); err != nil {
		return err
	}
	if err := s.checkForNode(s.Pragmas[known:]); err != nil {
		return fmt.Errorf("setting %s: %w", pair, err)
	}
	return nil
}

// checkForNode checks the settings after one has been applied, which has added the given pragmas.
func (s *Settings) checkForNode(added []string) error {
	switch {
	case s.InMemory:
		return errors.New("a node keeps its database in its directory")
	case s.ReadOnly:
		return errors.New("every node must write its database file; _query_only=1 keeps statements from writing")
	case s.MustExist:
		return errors.New("a node creates its database file itself")
	case s.VFS != "":
		return errors.New("a node opens its database file through the default VFS")
	}
	for _, text := range added {
		p := sqltext.ParsePragma(text)
		skipsSyncs := p.Name == "synchronous" && slices.Contains([]string{"off", "normal", "0", "1"}, p.Value)
		if skipsSyncs {
			return errors.New("a commit always waits until a quorum has synced it")
		}
	}
	_, err := s.PlanPragmas(true)
	return err
}

// checkNodePragma refuses a pragma that only a node cannot run.
func checkNodePragma(p sqltext.Pragma) error {
	if p.Name == "locking_mode" && p.Value == "exclusive" {
		return ErrExclusiveLocking
	}
	// SQLite would silently ignore these, as it does any pragma that it does not know.
	if findSetting(p.Name) != nil || strings.HasPrefix(p.Name, "_") {
		return fmt.Errorf("%w: %s is no pragma; pass the driver's settings to replicated.WithSettings", walstore.ErrInvalid, p.Name)
	}
	return nil
}
