//go:build cgo

package sqlite

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

// pragma is the head of a PRAGMA statement, in lower case and without quotes.
type pragma struct{ schema, name, value string }

// parsePragma reads what follows the word PRAGMA.
func parsePragma(text string) pragma {
	next := func() string {
		var t token
		t, text = cutToken(text)
		return strings.ToLower(t.text())
	}
	p := pragma{name: next()}
	sign := next()
	if sign == "." {
		p.schema = p.name
		p.name = next()
		sign = next()
	}
	if sign == "=" || sign == "(" {
		p.value = next()
	}
	return p
}

// startsWithPragma reports whether the query may act as it is compiled.
func startsWithPragma(query string) bool {
	_, found := cutKeyword(skipBlank(query), "PRAGMA")
	return found
}

// layoutPragmas are the settings that a database takes only while it is empty.
// The last writes the first page, which fixes the others.
var layoutPragmas = []string{"page_size", "encoding", "auto_vacuum"}

// replicatedLayout spells the values that those have in a new replicated database.
var replicatedLayout = map[string][]string{"page_size": {"4096"}, "encoding": {"utf-8", "utf8"}, "auto_vacuum": {"none", "0"}}

// connectionPragmas concern only the connection, in any journal mode.
var connectionPragmas = []string{
	"analysis_limit", "automatic_index", "busy_timeout", "cache_size", "cache_spill", "case_sensitive_like",
	"cell_size_check", "checkpoint_fullfsync", "compile_options", "count_changes", "defer_foreign_keys", "foreign_keys",
	"fullfsync", "hard_heap_limit", "ignore_check_constraints", "journal_size_limit", "legacy_alter_table", "mmap_size",
	"query_only", "read_uncommitted", "recursive_triggers", "reverse_unordered_selects", "secure_delete",
	"soft_heap_limit", "synchronous", "temp_store", "threads", "trusted_schema", "wal_autocheckpoint", "writable_schema",
}

// precedesWAL reports whether the query's first statement can run before the
// file enters WAL mode, which would fix a new file's layout.
func precedesWAL(query string) bool {
	first, rest := cutToken(skipBlank(query))
	switch {
	case first.is("PRAGMA"):
		name := parsePragma(rest).name
		return slices.Contains(layoutPragmas, name) || slices.Contains(connectionPragmas, name)
	case first.is("SELECT"):
		// Clients probe a connection with a SELECT that reads no table.
		for t := first; !t.endsStatement(); t, rest = cutToken(rest) {
			if t.is("FROM") || t.is("IN") {
				return false
			}
		}
		return true
	}
	return first == ""
}

// CheckPragmas refuses pragmas that could not have their effect.
func (c *Config) CheckPragmas() error {
	_, err := c.planPragmas()
	return err
}

// planPragmas checks the pragmas of a configuration, and returns those that must
// run, in an order in which each takes effect.
func (c *Config) planPragmas() ([]string, error) {
	var plan []string
	for _, text := range c.Pragmas {
		if err := c.checkPragmas("PRAGMA " + text); err != nil {
			return nil, err
		}
		// Entering WAL mode is left to enterWAL, which knows when to try again.
		p := parsePragma(text)
		_, rest := cutAt(text, ";")
		onlyEntersWAL := p.name == "journal_mode" && p.value == "wal" && skipBlank(rest) == ""
		if !onlyEntersWAL {
			plan = append(plan, text)
		}
	}
	rank := func(text string) int {
		if i := slices.Index(layoutPragmas, parsePragma(text).name); i >= 0 {
			return i
		}
		return len(layoutPragmas)
	}
	slices.SortStableFunc(plan, func(a, b string) int { return cmp.Compare(rank(a), rank(b)) })
	return plan, nil
}

// checkPragmas refuses a script for new connections that could not have its effect.
func (c *Config) checkPragmas(script string) error {
	for script = skipBlank(script); script != "" && script[0] != 0; script = skipBlank(script) {
		text, isPragma := cutKeyword(script, "PRAGMA")
		_, script = cutAt(script, ";")
		if !isPragma {
			continue
		}
		p := parsePragma(text)
		if err := refuseKeyPragma(p.name); err != nil {
			return err
		}
		if held, fixed := replicatedLayout[p.name]; fixed && c.Log != nil && p.value != "" && !slices.Contains(held, p.value) {
			return fmt.Errorf("%w: %s=%s: a replicated database starts with %[2]s=%[4]s on every node", walstore.ErrInvalid, p.name, p.value, held[0])
		}
		leavesWAL := p.name == "journal_mode" && p.value != "" && p.value != "wal"
		if leavesWAL && p.schema != "temp" && !c.InMemory {
			return fmt.Errorf("%w: journal_mode=%s: every connection starts in WAL mode, with the store as its journal",
				walstore.ErrInvalid, p.value)
		}
	}
	return nil
}
