package sqltext

import "slices"

// StartsWith reports whether the first statement of a script starts with one of the keywords.
func StartsWith(script string, keywords ...string) bool {
	first, _ := cutToken(SkipBlank(script))
	return slices.ContainsFunc(keywords, first.is)
}

// AfterFirst returns a script from its second statement on, or "" if it has only one.
// It does not know that the body of a trigger holds semicolons.
func AfterFirst(script string) string {
	_, rest := cutAt(script, ";")
	return SkipBlank(rest)
}

// IsRollback reports whether a script is one ROLLBACK statement.
func IsRollback(script string) bool {
	return StartsWith(script, "ROLLBACK") && AfterFirst(SkipBlank(script)) == ""
}

// LayoutPragmas are the settings that a database takes only while it is empty, in the order in
// which they must run. The last writes the first page, which fixes the others.
var LayoutPragmas = []string{"page_size", "encoding", "auto_vacuum"}

// connectionPragmas concern only the connection, in any journal mode.
var connectionPragmas = []string{
	"analysis_limit", "automatic_index", "busy_timeout", "cache_size", "cache_spill", "case_sensitive_like",
	"cell_size_check", "checkpoint_fullfsync", "compile_options", "count_changes", "defer_foreign_keys", "foreign_keys",
	"fullfsync", "hard_heap_limit", "ignore_check_constraints", "journal_size_limit", "legacy_alter_table", "mmap_size",
	"query_only", "read_uncommitted", "recursive_triggers", "reverse_unordered_selects", "secure_delete",
	"soft_heap_limit", "synchronous", "temp_store", "threads", "trusted_schema", "wal_autocheckpoint", "writable_schema",
}

// MayPrecedeWAL reports whether the first statement of a script can run before the file enters
// WAL mode. Entering it writes the first page, after which the layout pragmas have no effect.
func MayPrecedeWAL(script string) bool {
	first, rest := cutToken(SkipBlank(script))
	switch {
	case first.is("PRAGMA"):
		name := ParsePragma(rest).Name
		return slices.Contains(LayoutPragmas, name) || slices.Contains(connectionPragmas, name)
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

// MayNeedRows reports whether the first statement of a script may use the rows of a table, or
// begins a transaction that may.
func MayNeedRows(script string) bool {
	if rest, isPragma := cutKeyword(SkipBlank(script), "PRAGMA"); isPragma {
		return slices.Contains([]string{"integrity_check", "quick_check", "foreign_key_check"}, ParsePragma(rest).Name)
	}
	return !MayPrecedeWAL(script) && !StartsWith(script, "COMMIT", "END", "ROLLBACK", "DETACH")
}
