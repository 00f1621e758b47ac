package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-isatty"
	"github.com/schollz/progressbar/v3"

	"github.com/walstore/walstore"
)

// output prints text or JSON. The first failure to write is kept for flush.
type output struct {
	stdout, stderr io.Writer
	json           bool

	buffer *bufio.Writer
	table  *tabwriter.Writer
	rows   int
	items  int
	err    error
}

// line prints a line, in which tabs separate aligned columns.
func (o *output) line(text string) {
	// Columns are aligned in blocks of this many rows, so that a long table is never all
	// in memory.
	const flushEvery = 2000
	if o.table == nil {
		o.table = tabwriter.NewWriter(o.writer(), 0, 0, 2, ' ', 0)
	}
	_, err := io.WriteString(o.table, text+"\n")
	o.rows++
	if o.rows%flushEvery == 0 {
		err = errors.Join(err, o.table.Flush())
	}
	if o.err == nil {
		o.err = err
	}
}

func (o *output) writer() *bufio.Writer {
	if o.buffer == nil {
		o.buffer = bufio.NewWriter(o.stdout)
	}
	return o.buffer
}

func (o *output) flush() error {
	if o.table != nil {
		o.err = errors.Join(o.err, o.table.Flush())
	}
	return errors.Join(o.err, o.writer().Flush())
}

// printJSON prints one document.
func printJSON[T any](o *output, v T) error {
	enc := json.NewEncoder(o.writer())
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

// printItem prints the next element of a JSON array, which endItems closes.
func printItem[T any](o *output, v T) {
	data, err := json.Marshal(v)
	if err == nil {
		_, err = fmt.Fprintf(o.writer(), "%s\n%s", map[bool]string{true: "[", false: ","}[o.items == 0], data)
	}
	o.items++
	if o.err == nil {
		o.err = err
	}
}

func (o *output) endItems() {
	if o.json {
		_, _ = o.writer().WriteString(map[bool]string{true: "[]\n", false: "\n]\n"}[o.items == 0])
	}
}

// progress returns a function that draws a bar if stderr is a terminal, and one
// that removes the bar.
func (o *output) progress(what string, bytes bool) (update func(done, total int64), finish func()) {
	f, ok := o.stderr.(*os.File)
	if !ok || !isatty.IsTerminal(f.Fd()) {
		return func(int64, int64) {}, func() {}
	}
	bar := progressbar.NewOptions64(1, progressbar.OptionSetWriter(f), progressbar.OptionSetDescription(what),
		progressbar.OptionShowBytes(bytes), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	return func(done, total int64) {
		// The bar removes itself when it is full, so keep it one short in case a second
		// pass follows.
		if bar.GetMax64() != total+1 {
			bar.ChangeMax64(total + 1)
		}
		_ = bar.Set64(min(done, total))
	}, func() { _ = bar.Finish() }
}

// escape makes a stored name safe for a terminal.
func escape(name string) string {
	if quoted := strconv.Quote(name); quoted[1:len(quoted)-1] != name || strings.Contains(name, " ") {
		return quoted
	}
	return name
}

// preview shows the start of stored bytes, escaped.
func preview(b []byte, limit int) string {
	if limit > 0 && len(b) > limit {
		return strconv.Quote(string(b[:limit])) + "..."
	}
	return strconv.Quote(string(b))
}

func size[T int64 | uint64](bytes T) string { return humanize.IBytes(uint64(bytes)) }

func indexes(first, last uint64) string {
	if last == math.MaxUint64 {
		return fmt.Sprintf("%d and later", first)
	}
	return fmt.Sprintf("%d to %d", first, last)
}

type logJSON struct {
	Name      string `json:"name"`
	Kind      string `json:"kind"`
	First     uint64 `json:"first"`
	Last      uint64 `json:"last"`
	Entries   uint64 `json:"entries"`
	Bytes     uint64 `json:"bytes"`
	Retention string `json:"retention,omitempty"`
}

func logsJSON(logs []walstore.LogInfo) []logJSON {
	out := []logJSON{}
	for _, l := range logs {
		var limits []string
		if r := l.Retention; r.Bytes > 0 {
			limits = append(limits, size(r.Bytes))
		}
		if r := l.Retention; r.Age > 0 {
			limits = append(limits, r.Age.String())
		}
		if r := l.Retention; r.Segments > 0 {
			limits = append(limits, fmt.Sprint(r.Segments, " segments"))
		}
		out = append(out, logJSON{l.Name, l.Kind, l.First, l.Last, l.Entries, l.Bytes, strings.Join(limits, ", ")})
	}
	return out
}

func (o *output) logs(logs []logJSON) {
	o.line("\nLOG\tKIND\tFIRST\tLAST\tENTRIES\tSIZE\tRETENTION")
	for _, l := range logs {
		if l.Retention == "" {
			l.Retention = "-"
		}
		o.line(fmt.Sprintf("%s\t%s\t%d\t%d\t%d\t%s\t%s", escape(l.Name), l.Kind, l.First, l.Last, l.Entries, size(l.Bytes), l.Retention))
	}
}
