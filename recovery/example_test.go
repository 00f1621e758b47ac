package recovery_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/recovery"
)

func ExampleRepair() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	store, _ := walstore.Open(dir)
	events, _ := store.OpenLog("events")
	for _, text := range []string{"first", "second", "third"} {
		_, _ = events.Append(walstore.Entry{Value: []byte(text)})
	}
	_ = store.Close()

	// The disk garbles the second entry.
	segment := filepath.Join(dir, "00000000000000000001.seg")
	data, _ := os.ReadFile(segment)
	_ = os.WriteFile(segment, bytes.Replace(data, []byte("second"), []byte("secund"), 1), 0o600)

	report, _ := recovery.Check(dir)
	fmt.Println("sound:", report.Sound(), "bad index:", report.Damage[0].First)
	report, _ = recovery.Repair(dir)
	fmt.Println("removed:", report.Cuts)
	report, _ = recovery.Check(dir)
	fmt.Println("sound:", report.Sound(), "entries:", report.Logs[0].Entries)
	// Output:
	// sound: false bad index: 2
	// removed: [{events 2 3}]
	// sound: true entries: 1
}
