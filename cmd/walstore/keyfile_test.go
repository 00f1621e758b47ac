package main

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// testKey starts like a byte order mark, and has both characters in which the kinds of base64 differ.
var testKey = append([]byte{0xff, 0xfe, 0xfb, 0xef}, bytes.Repeat([]byte{0x12, 0xab, 0x0a, 0x9c}, 7)...)

func writeKeyFile(t *testing.T, contents string) string {
	path := filepath.Join(t.TempDir(), "key")
	expect.OK(os.WriteFile(path, []byte(contents), 0o600))
	return path
}

func TestKeyFileIsReadInEachUsualForm(t *testing.T) {
	defer expect.Recover(t)
	digits := hex.EncodeToString(testKey)
	eachCharacter := strings.Split(digits+"\r\n", "")
	for form, contents := range map[string]string{
		"raw":             string(testKey),
		"hexadecimal":     digits + "\n",
		"upper case":      strings.ToUpper(digits),
		"from xxd -p":     digits[:60] + "\n" + digits[60:] + "\n",
		"with 0x":         "0x" + digits,
		"with a comment":  "# node 1\r" + digits + "\r",
		"from Notepad":    "\ufeff" + digits + " \r\n\r\n",
		"from PowerShell": "\xff\xfe" + strings.Join(eachCharacter, "\x00") + "\x00",
		"big-endian":      "\xfe\xff\x00" + strings.Join(eachCharacter, "\x00"),
		"base64":          base64.StdEncoding.EncodeToString(testKey) + "\n",
		"base64 for URLs": base64.RawURLEncoding.EncodeToString(testKey),
	} {
		if key, err := readKeyFile("key-file", writeKeyFile(t, contents)); err != nil || !bytes.Equal(key, testKey) {
			t.Errorf("%s: got %x, %v", form, key, err)
		}
	}
}

func TestBadKeyFileIsRefusedWithoutShowingIt(t *testing.T) {
	defer expect.Recover(t)
	digits := hex.EncodeToString(testKey)
	for path, want := range map[string]string{
		writeKeyFile(t, "\n"):                               "has no key",
		writeKeyFile(t, digits[:32]):                        "32 hexadecimal digits",
		writeKeyFile(t, digits[:63]):                        "63 hexadecimal digits",
		writeKeyFile(t, digits+"\n"+digits):                 "128 hexadecimal digits",
		writeKeyFile(t, "KEY="+digits):                      "68 characters of text",
		writeKeyFile(t, "correct-horse-battery-staple-123"): "32 characters of text",
		writeKeyFile(t, string(testKey)+"\n"):               "33 bytes that are not text",
		writeKeyFile(t, strings.Repeat(digits, 100)):        "too long",
		filepath.Join(t.TempDir(), "missing"):               "missing",
		digits:                                              "never the key itself",
		"":                                                  "needs the name of a file",
	} {
		_, err := readKeyFile("key-file", path)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), digits[:16]) || strings.Contains(err.Error(), "horse") {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
