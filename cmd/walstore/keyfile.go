package main

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// A key file has one key of 32 bytes: as hexadecimal digits, as base64, or as the bytes
// themselves. No error in this file may quote what a key file contains.

const (
	keySize        = 32
	maxKeyFileSize = 4 << 10
	keyFileForms   = "a key file has 32 random bytes, raw or as 64 hexadecimal digits or in base64; `openssl rand -hex 32` makes one"
)

// readKeyFile reads the key in a file, which may be a pipe. flag is the one that named it.
func readKeyFile(flag, path string) ([]byte, error) {
	if path == "" {
		return nil, fmt.Errorf("--%s needs the name of a file", flag)
	}
	data, err := readAtMost(path, maxKeyFileSize+1)
	if failure, ok := errors.AsType[*fs.PathError](err); ok && mayBeKey(path) {
		return nil, fmt.Errorf("--%s takes the name of a file, and never the key itself: %w", flag, failure.Err)
	} else if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	key, err := parseKey(data)
	if err != nil {
		return nil, fmt.Errorf("--%s %s: %w; %s", flag, path, err, keyFileForms)
	}
	return key, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// mayBeKey reports whether an argument must be kept out of messages.
func mayBeKey(argument string) bool {
	_, err := decodeKey(argument)
	return err == nil
}

// parseKey returns the key in the contents of a key file.
func parseKey(data []byte) ([]byte, error) {
	if len(data) > maxKeyFileSize {
		return nil, errors.New("the file is too long")
	}
	text, isText := decodeText(data)
	switch {
	case isText:
		return decodeKey(withoutComments(text))
	case len(data) == keySize:
		return data, nil
	}
	return nil, fmt.Errorf("the file has %d bytes that are not text", len(data))
}

// decodeText decodes UTF-8, or UTF-16 with a byte order mark, as PowerShell writes it. It
// reports whether the result is text.
func decodeText(data []byte) (string, bool) {
	text := string(bytes.TrimPrefix(data, []byte("\ufeff")))
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		// Raw bytes can start like a byte order mark, and no key in UTF-16 is that short.
		if len(data) > keySize && len(data)%2 == 0 && order.Uint16(data) == 0xfeff {
			units := make([]uint16, len(data)/2-1)
			for i := range units {
				units[i] = order.Uint16(data[2+2*i:])
			}
			text = string(utf16.Decode(units))
		}
	}
	isControl := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	return text, utf8.ValidString(text) && !strings.ContainsFunc(text, isControl)
}

// withoutComments removes the lines that start with #.
func withoutComments(text string) string {
	var kept []string
	for _, line := range strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") {
			kept = append(kept, line)
		}
	}
	return strings.Join(kept, "\n")
}

// decodeKey decodes hexadecimal digits or base64. Tools wrap and group both, so white space is ignored.
func decodeKey(text string) ([]byte, error) {
	text = strings.Join(strings.Fields(text), "")
	if text == "" {
		return nil, errors.New("the file has no key")
	}
	digits := strings.ReplaceAll(strings.TrimPrefix(text, "0x"), ":", "")
	fromHex, hexErr := hex.DecodeString(digits)
	if hexErr == nil && len(fromHex) == keySize {
		return fromHex, nil
	}
	for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
		if key, err := encoding.Strict().DecodeString(strings.TrimSuffix(text, "=")); err == nil && len(key) == keySize {
			return key, nil
		}
	}
	if hexErr == nil || errors.Is(hexErr, hex.ErrLength) {
		return nil, fmt.Errorf("the file has %d hexadecimal digits", len(digits))
	}
	return nil, fmt.Errorf("the file has %d characters of text that are not a key", utf8.RuneCountInString(text))
}
