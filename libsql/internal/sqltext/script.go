package sqltext

import (
	"encoding/binary"
	"fmt"
	"strings"
	"unicode/utf16"

	"github.com/walstore/walstore"
)

// Decode prepares SQL that may come from a file as an editor saved it. It converts UTF-16
// with a byte-order mark to UTF-8, and refuses line endings that would make SQLite skip statements.
func Decode(query string) (string, error) {
	var err error
	if rest, ok := strings.CutPrefix(query, "\xff\xfe"); ok {
		query, err = decodeUTF16(rest, binary.LittleEndian)
	} else if rest, ok := strings.CutPrefix(query, "\xfe\xff"); ok {
		query, err = decodeUTF16(rest, binary.BigEndian)
	}
	if err == nil && commentHidesLines(query) {
		err = fmt.Errorf("%w: the SQL's lines end in CR alone, so a -- comment would hide all that follows it; use LF or CRLF",
			walstore.ErrInvalid)
	}
	return query, err
}

func decodeUTF16(text string, order binary.ByteOrder) (string, error) {
	if len(text)%2 != 0 {
		return "", fmt.Errorf("%w: the SQL is marked as UTF-16, but ends in half a character", walstore.ErrInvalid)
	}
	units := make([]uint16, len(text)/2)
	_, err := binary.Decode([]byte(text), order, units)
	return string(utf16.Decode(units)), err
}

// commentHidesLines reports whether the lines of a query end in CR alone, and text follows a
// line with a -- comment. SQLite ends such a comment only at LF.
func commentHidesLines(query string) bool {
	if strings.IndexByte(query, '\r') < 0 || strings.IndexByte(query, '\n') >= 0 {
		return false
	}
	for query != "" {
		query = strings.TrimLeft(query, spaces)
		if strings.HasPrefix(query, "--") {
			_, hidden, _ := strings.Cut(query, "\r")
			return strings.Trim(hidden, spaces) != ""
		} else if rest, ok := strings.CutPrefix(query, "/*"); ok {
			_, query, _ = strings.Cut(rest, "*/")
		} else {
			_, query = cutToken(query)
		}
	}
	return false
}
