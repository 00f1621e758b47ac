//go:build cgo

package libsql_test

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestScriptsAsEditorsSaveThem(t *testing.T) {
	defer expect.Recover(t)
	const script = "-- café\nPRAGMA page_size=1024;\nCREATE TABLE t (x);\nINSERT INTO t VALUES ('Zoë 🙂');\nSELECT * FROM t, pragma_page_size;\n"
	windows := "\ufeff" + strings.ReplaceAll(script, "\n", "\r\n")
	units := utf16.Encode([]rune(windows))
	little := string(expect.Must(binary.Append(nil, binary.LittleEndian, units)))
	big := string(expect.Must(binary.Append(nil, binary.BigEndian, units)))
	for _, saved := range []string{windows, little, big} {
		expect.Equal(t, run(open(t, newPath(t)), saved), "Zoë 🙂|1024")
		var x, size string
		expect.OK(expect.Must(open(t, newPath(t)).Prepare(saved)).QueryRow().Scan(&x, &size))
		expect.Equal(t, x+size, "Zoë 🙂1024")
	}

	db := open(t, newPath(t))
	for saved, mention := range map[string]string{
		little[:len(little)-1]:                 "UTF-16",
		strings.ReplaceAll(script, "\n", "\r"): "CR",
		"SELECT 1 /* a */ -- b\rWHERE 0":       "CR",
	} {
		_, err := db.Exec(saved)
		wantRefusal(t, err, mention)
	}
	expect.Equal(t, run(db, "SELECT '--\r', /* --\r */ 2\r-- the end\r"), "--\r|2")
}
