//go:build cgo

package sqlite

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// setting applies a value to a configuration, or gives the reason why not.
type setting func(c *Config, value string) error

// settings has all that mattn/go-sqlite3, modernc.org/sqlite and SQLite's URIs
// take. A test holds it against the table in docs/libsql.md.
var settings = map[string]setting{
	"_compress": choice(map[string]bool{"zstd": true, "none": false}, func(c *Config, on bool) { c.WAL.Zstd = on }),
	"_pragma":   addPragma,
	"_txlock": choice(map[string]bool{"deferred": false, "immediate": true, "exclusive": true},
		func(c *Config, on bool) { c.Immediate = on }),
	"_busy_timeout":    integer(func(c *Config, ms int) { c.BusyTimeout = time.Duration(max(ms, 0)) * time.Millisecond }),
	"_stmt_cache_size": integer(func(c *Config, n int) { c.CachedStatements = n }),

	"vfs":       setVFS,
	"mode":      choice(map[string]string{"ro": "ro", "rw": "rw", "rwc": "rwc", "memory": "memory"}, setMode),
	"cache":     choice(map[string]bool{"shared": true, "private": false}, func(c *Config, on bool) { c.SharedCache = on }),
	"immutable": choice(booleans, func(c *Config, on bool) { c.ReadOnly = c.ReadOnly || on }),
	"nolock":    fixed(false, "the lock keeps other processes from a file whose store may hold transactions"),
	"psow":      fixed(true, "the file is always opened with SQLite's default, powersafe overwrite"),
	"modeof":    refused("a new file gets the default permissions; create it empty with the ones that you want"),

	"_auto_vacuum":              pragmaOf("auto_vacuum", "none", "full", "incremental", "0", "1", "2"),
	"_journal_mode":             pragmaOf("journal_mode", "wal", "delete", "truncate", "persist", "memory", "off"),
	"_locking_mode":             pragmaOf("locking_mode", "normal", "exclusive"),
	"_synchronous":              pragmaOf("synchronous", "off", "normal", "full", "extra", "0", "1", "2", "3"),
	"_secure_delete":            pragmaOf("secure_delete", "fast", "0", "1", "false", "true", "no", "yes", "off", "on"),
	"_cache_size":               integer(func(c *Config, n int) { c.Pragmas = append(c.Pragmas, fmt.Sprint("cache_size=", n)) }),
	"_case_sensitive_like":      flagPragma("case_sensitive_like"),
	"_foreign_keys":             flagPragma("foreign_keys"),
	"_ignore_check_constraints": flagPragma("ignore_check_constraints"),
	"_query_only":               flagPragma("query_only"),
	"_recursive_triggers":       flagPragma("recursive_triggers"),
	"_writable_schema":          flagPragma("writable_schema"),
	"_defer_foreign_keys":       choice(booleans, func(c *Config, on bool) { c.DeferForeignKeys = on }),
	"_defensive":                choice(booleans, func(c *Config, on bool) { c.Defensive = on }),
	"_dqs":                      choice(booleans, func(c *Config, on bool) { c.QuotedStrings = on }),

	"_loc":      zone(func(c *Config, z *time.Location) { c.times.shownIn = z }),
	"_timezone": zone(func(c *Config, z *time.Location) { c.times.shownIn, c.times.zone = z, z }),
	"_time_format": choice(map[string]string{"sqlite": offsetLayout, "datetime": zonelessLayout, "string_no_monotonic": stringLayout},
		func(c *Config, layout string) { c.times.layout = layout }),
	"_time_integer_format": choice(map[string]time.Duration{
		"unix": time.Second, "unix_milli": time.Millisecond, "unix_micro": time.Microsecond, "unix_nano": time.Nanosecond,
	}, func(c *Config, unit time.Duration) { c.times.unit = unit }),
	"_inttotime":  choice(booleans, func(c *Config, on bool) { c.times.keepNumbers = !on }),
	"_texttotime": choice(booleans, func(c *Config, on bool) { c.times.guessText = on }),

	// No connection is used by two goroutines at once, and no error has another's text.
	"_mutex":    choice(map[string]bool{"no": false, "full": true}, func(*Config, bool) {}),
	"_error_rc": choice(booleans, func(*Config, bool) {}),

	"_auth":       refused(noUsers),
	"_auth_user":  refused(noUsers),
	"_auth_pass":  refused(noUsers),
	"_auth_crypt": refused(noUsers),
	"_auth_salt":  refused(noUsers),
	"key":         refused(noEncryption),
	"hexkey":      refused(noEncryption),
	"textkey":     refused(noEncryption),
	"cipher":      refused(noEncryption),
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
		return settings[full]
	}
	return settings[name]
}

func notOneOf(value string, allowed []string) error {
	return fmt.Errorf("%q is not one of %s", value, strings.Join(allowed, ", "))
}

func choice[T any](values map[string]T, set func(*Config, T)) setting {
	return func(c *Config, value string) error {
		chosen, ok := values[strings.ToLower(value)]
		if !ok {
			return notOneOf(value, slices.Sorted(maps.Keys(values)))
		}
		set(c, chosen)
		return nil
	}
}

// integer clamps to what SQLite takes.
func integer(set func(*Config, int)) setting {
	return func(c *Config, value string) error {
		n, err := strconv.ParseInt(value, 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not an integer", value)
		}
		set(c, int(min(max(n, -math.MaxInt32), math.MaxInt32)))
		return nil
	}
}

func zone(set func(*Config, *time.Location)) setting {
	return func(c *Config, value string) error {
		if strings.EqualFold(value, "auto") {
			value = "Local"
		} else if value == "" {
			return errors.New("it needs the name of a time zone")
		}
		location, err := time.LoadLocation(value)
		if err == nil {
			set(c, location)
		}
		return err
	}
}

func refused(reason string) setting {
	return func(*Config, string) error { return errors.New(reason) }
}

// fixed is a switch that has one position.
func fixed(position bool, reason string) setting {
	return func(_ *Config, value string) error {
		if on, ok := booleans[strings.ToLower(value)]; !ok || on != position {
			return errors.New(reason)
		}
		return nil
	}
}

// pragmaOf checks the value, since SQLite takes a wrong one for the default.
func pragmaOf(name string, allowed ...string) setting {
	return func(c *Config, value string) error {
		if !slices.Contains(allowed, strings.ToLower(value)) {
			return notOneOf(value, allowed)
		}
		return addPragma(c, name+"="+value)
	}
}

func flagPragma(name string) setting {
	return choice(booleans, func(c *Config, on bool) { c.Pragmas = append(c.Pragmas, fmt.Sprint(name, "=", on)) })
}

func addPragma(c *Config, value string) error {
	if value == "" {
		return errors.New("it needs a pragma, such as foreign_keys(0)")
	}
	c.Pragmas = append(c.Pragmas, value)
	return nil
}

func setVFS(c *Config, name string) error {
	c.VFS = name
	c.InMemory = c.InMemory || name == memoryVFS
	return nil
}

// setMode only restricts, so that no later setting undoes mode=ro or immutable.
func setMode(c *Config, mode string) {
	c.ReadOnly = c.ReadOnly || mode == "ro"
	c.MustExist = c.MustExist || mode == "rw"
	c.InMemory = c.InMemory || mode == "memory"
}
