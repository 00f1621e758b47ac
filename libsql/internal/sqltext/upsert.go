package sqltext

import (
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

// RefuseRepeatedTarget returns an error if an upsert has two ON CONFLICT clauses with the same
// target. The second can never apply, but it makes SQLite 3.45.1 skip the check of the rowid, and
// so corrupt the table's indexes. statement is one statement, and may create a trigger.
func RefuseRepeatedTarget(statement string) error {
	if !mayHaveTwoTargets(statement) {
		return nil
	}
	var targets []conflictTarget
	for t, rest := cutToken(statement); t != ""; t, rest = cutToken(rest) {
		if t == ";" {
			targets = nil
		}
		clause, isConflict := cutKeyword(rest, "CONFLICT")
		if !t.is("ON") || !isConflict {
			continue
		}
		keys, clause := cutGroup(clause)
		condition, _ := cutAt(clause, "DO")
		target := parseTarget(keys, condition)
		if keys != "" && slices.ContainsFunc(targets, target.repeats) {
			return fmt.Errorf("%w: ON CONFLICT(%s) is repeated, which would corrupt indexes in this version of SQLite; "+
				"remove the later clause, which never applies", walstore.ErrInvalid, keys)
		}
		targets = append(targets, target)
	}
	return nil
}

// mayHaveTwoTargets spares most statements the split into tokens.
func mayHaveTwoTargets(statement string) bool {
	const word = "conflict"
	found := 0
	for i := 0; i+len(word) <= len(statement); i++ {
		if statement[i]|0x20 == word[0] && strings.EqualFold(statement[i:i+len(word)], word) {
			found++
		}
	}
	return found > 1
}

// conflictTarget is the target of an ON CONFLICT clause, in one text for all its spellings.
type conflictTarget struct {
	keys string
	// qualifiers holds the collations and the condition, which choose among the indexes on keys.
	qualifiers string
}

// repeats reports whether two targets select the same index. One without qualifiers needs an index
// on all rows, and SQLite takes that whatever the other's condition is.
func (t conflictTarget) repeats(other conflictTarget) bool {
	return t.keys == other.keys && (t.qualifiers == other.qualifiers || t.qualifiers == "" || other.qualifiers == "")
}

func parseTarget(list, condition string) conflictTarget {
	var keys, collated []string
	for more := true; more; list, more = cutKeyword(list, ",") {
		var key string
		key, list = cutAt(list, ",")
		name, collation := cutAt(key, "COLLATE")
		keys = append(keys, normalText(name))
		if collation != "" {
			collated = append(collated, normalText(key))
		}
	}
	slices.Sort(keys)
	slices.Sort(collated)
	return conflictTarget{strings.Join(keys, ","), strings.Join(collated, ",") + normalText(condition)}
}

// normalText drops what does not change the index that a key or a condition selects: spaces, the
// case and quotes of names, parentheses, a table's name before a column's, and the direction.
func normalText(text string) string {
	var words []string
	for t, rest := cutToken(text); t != ""; t, rest = cutToken(rest) {
		switch {
		case t == "(" || t == ")" || t.is("ASC") || t.is("DESC"):
		case t == "." && len(words) > 0 && words[len(words)-1] != "" && !isDigit(words[len(words)-1][0]):
			words = words[:len(words)-1]
		case t[0] == '\'':
			words = append(words, string(t))
		default:
			words = append(words, strings.ToLower(t.text()))
		}
	}
	return strings.Join(words, " ")
}
