package settings

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/walstore/walstore/libsql/internal/sqltext"
	"github.com/walstore/walstore/libsql/internal/sqltime"
)

// setting applies the value of one NAME=VALUE, or says why it cannot.
type setting func(s *Settings, value string) error

// table has every name that mattn/go-sqlite3, modernc.org/sqlite and SQLite's URIs take.
var table = map[string]setting{
	"_compress": choice(map[string]bool{"zstd": true, "none": false}, func(s *Settings, on bool) { s.Zstd = on }),
	"_pragma":   addPragma,
	"_txlock": choice(map[string]bool{"deferred": false, "immediate": true, "exclusive": true},
		func(s *Settings, on bool) { s.Immediate = on }),
	"_busy_timeout":    integer(func(s *Settings, ms int) { s.BusyTimeout = time.Duration(max(ms, 0)) * time.Millisecond }),
	"_stmt_cache_size": integer(func(s *Settings, n int) { s.CachedStatements = n }),

	"vfs":       setVFS,
	"mode":      choice(map[string]string{"ro": "ro", "rw": "rw", "rwc": "rwc", "memory": "memory"}, setMode),
	"cache":     choice(map[string]bool{"shared": true, "private": false}, func(s *Settings, on bool) { s.SharedCache = on }),
	"immutable": choice(booleans, func(s *Settings, on bool) { s.ReadOnly = s.ReadOnly || on }),
	"nolock":    fixed(false, "the lock keeps other processes from a file whose store may hold transactions"),
	"psow":      fixed(true, "the file is always opened with SQLite's default, powersafe overwrite"),
	"modeof":    refused("a new file gets the default permissions; create it empty with the ones that you want"),

	"_auto_vacuum":              pragmaOf("auto_vacuum", "none", "full", "incremental", "0", "1", "2"),
	"_journal_mode":             pragmaOf("journal_mode", "wal", "delete", "truncate", "persist", "memory", "off"),
	"_locking_mode":             pragmaOf("locking_mode", "normal", "exclusive"),
	"_synchronous":              pragmaOf("synchronous", "off", "normal", "full", "extra", "0", "1", "2", "3"),
	"_secure_delete":            pragmaOf("secure_delete", "fast", "0", "1", "false", "true", "no", "yes", "off", "on"),
	"_cache_size":               integer(func(s *Settings, n int) { s.Pragmas = append(s.Pragmas, fmt.Sprint("cache_size=", n)) }),
	"_case_sensitive_like":      flagPragma("case_sensitive_like"),
	"_foreign_keys":             flagPragma("foreign_keys"),
	"_ignore_check_constraints": flagPragma("ignore_check_constraints"),
	"_query_only":               flagPragma("query_only"),
	"_recursive_triggers":       flagPragma("recursive_triggers"),
	"_writable_schema":          flagPragma("writable_schema"),
	"_defer_foreign_keys":       choice(booleans, func(s *Settings, on bool) { s.DeferForeignKeys = on }),
	"_defensive":                choice(booleans, func(s *Settings, on bool) { s.Defensive = on }),
	"_dqs":                      choice(booleans, func(s *Settings, on bool) { s.QuotedStrings = on }),
	"_legacy_functions":         choice(booleans, func(s *Settings, on bool) { s.LegacyFunctions = on }),
	"_null_scan_types":          choice(booleans, func(s *Settings, on bool) { s.NullScanTypes = on }),
	"_file_functions":           choice(booleans, func(s *Settings, on bool) { s.NoFileFunctions = !on }),

	"_loc":      zone(func(s *Settings, z *time.Location) { s.Times.ReadZone = z }),
	"_timezone": zone(func(s *Settings, z *time.Location) { s.Times.ReadZone, s.Times.StoredZone = z, z }),
	"_time_format": choice(map[string]string{"sqlite": sqltime.OffsetLayout, "datetime": sqltime.ZonelessLayout, "string_no_monotonic": sqltime.StringLayout},
		func(s *Settings, layout string) { s.Times.Layout = layout }),
	"_time_integer_format": choice(map[string]time.Duration{
		"unix": time.Second, "unix_milli": time.Millisecond, "unix_micro": time.Microsecond, "unix_nano": time.Nanosecond,
	}, func(s *Settings, unit time.Duration) { s.Times.Unit = unit }),
	"_inttotime":  choice(booleans, func(s *Settings, on bool) { s.Times.KeepNumbers = !on }),
	"_texttotime": choice(booleans, func(s *Settings, on bool) { s.Times.GuessText = on }),

	// These two need no action. database/sql gives a connection to one goroutine at a time,
	// and an error's text always belongs to its code.
	"_mutex":    choice(map[string]bool{"no": false, "full": true}, func(*Settings, bool) {}),
	"_error_rc": choice(booleans, func(*Settings, bool) {}),

	"_auth":       refused(noUsers),
	"_auth_user":  refused(noUsers),
	"_auth_pass":  refused(noUsers),
	"_auth_crypt": refused(noUsers),
	"_auth_salt":  refused(noUsers),
	"key":         refused(sqltext.NoEncryption),
	"hexkey":      refused(sqltext.NoEncryption),
	"textkey":     refused(sqltext.NoEncryption),
	"cipher":      refused(sqltext.NoEncryption),
}

const noUsers = "this driver has no user authentication; use the file's permissions"

var aliases = map[string]string{
	"_timeout": "_busy_timeout", "_vacuum": "_auto_vacuum", "_journal": "_journal_mode", "_locking": "_locking_mode",
	"_sync": "_synchronous", "_cslike": "_case_sensitive_like", "_fk": "_foreign_keys", "_rt": "_recursive_triggers",
	"_defer_fk": "_defer_foreign_keys",
}

var booleans = map[string]bool{
	"1": true, "true": true, "t": true, "yes": true, "on": true,
	"0": false, "false": false, "f": false, "no": false, "off": false,
}

// findSetting returns the setting of a name or an alias, or nil.
func findSetting(name string) setting {
	if full, ok := aliases[name]; ok {
		return table[full]
	}
	return table[name]
}

func notOneOf(value string, allowed []string) error {
	return fmt.Errorf("%q is not one of %s", value, strings.Join(allowed, ", "))
}

// choice returns a setting that takes one of the keys of values, in any case.
func choice[T any](values map[string]T, set func(*Settings, T)) setting {
	return func(s *Settings, value string) error {
		chosen, ok := values[strings.ToLower(value)]
		if !ok {
			return notOneOf(value, slices.Sorted(maps.Keys(values)))
		}
		set(s, chosen)
		return nil
	}
}

// integer returns a setting that takes a number, and clamps it to SQLite's 32 bits.
func integer(set func(*Settings, int)) setting {
	return func(s *Settings, value string) error {
		n, err := strconv.ParseInt(value, 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not an integer", value)
		}
		set(s, int(min(max(n, -math.MaxInt32), math.MaxInt32)))
		return nil
	}
}

func zone(set func(*Settings, *time.Location)) setting {
	return func(s *Settings, value string) error {
		if strings.EqualFold(value, "auto") {
			value = "Local"
		} else if value == "" {
			return errors.New("it needs the name of a time zone")
		}
		location, err := time.LoadLocation(value)
		if err == nil {
			set(s, location)
		}
		return err
	}
}

func refused(reason string) setting {
	return func(*Settings, string) error { return errors.New(reason) }
}

// fixed returns a boolean setting that accepts only one of its two values.
func fixed(only bool, reason string) setting {
	return func(_ *Settings, value string) error {
		if on, ok := booleans[strings.ToLower(value)]; !ok || on != only {
			return errors.New(reason)
		}
		return nil
	}
}

// pragmaOf returns a setting that runs a pragma. It checks the value, because SQLite would
// silently replace a wrong one by the default.
func pragmaOf(name string, allowed ...string) setting {
	return func(s *Settings, value string) error {
		if !slices.Contains(allowed, strings.ToLower(value)) {
			return notOneOf(value, allowed)
		}
		return addPragma(s, name+"="+value)
	}
}

func flagPragma(name string) setting {
	return choice(booleans, func(s *Settings, on bool) { s.Pragmas = append(s.Pragmas, fmt.Sprint(name, "=", on)) })
}

func addPragma(s *Settings, value string) error {
	if value == "" {
		return errors.New("it needs a pragma, such as foreign_keys(0)")
	}
	s.Pragmas = append(s.Pragmas, value)
	return nil
}

func setVFS(s *Settings, name string) error {
	s.VFS = name
	s.InMemory = s.InMemory || name == MemoryVFS
	return nil
}

// setMode only restricts, so that no later setting undoes mode=ro or immutable.
func setMode(s *Settings, mode string) {
	s.ReadOnly = s.ReadOnly || mode == "ro"
	s.MustExist = s.MustExist || mode == "rw"
	s.InMemory = s.InMemory || mode == "memory"
}
