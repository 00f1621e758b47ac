package walstore_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"time"

	"github.com/walstore/walstore"
)

// openEvents returns the log "events" of a new store, and its directory.
func openEvents(opts ...walstore.Option) (store *walstore.Store, events *walstore.Log, dir string, cleanUp func()) {
	dir, err := os.MkdirTemp("", "example")
	if err == nil {
		store, err = walstore.Open(dir, opts...)
	}
	if err == nil {
		events, err = store.OpenLog("events")
	}
	if err != nil {
		log.Panic(err)
	}
	return store, events, dir, func() {
		_ = store.Close()
		_ = os.RemoveAll(dir)
	}
}

func Example() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)

	store, err := walstore.Open(dir)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()
	events, err := store.OpenLog("events")
	if err != nil {
		log.Panic(err)
	}
	position, err := events.Append(walstore.Entry{Key: []byte("door"), Value: []byte("opened"), Time: time.Now()})
	if err != nil {
		log.Panic(err)
	}
	entry, err := events.Read(position.Index)
	fmt.Printf("%d: %s %s %v\n", entry.Index, entry.Key, entry.Value, err)
	// Output: 1: door opened <nil>
}

func ExampleStore_Logs() {
	store, _, _, cleanUp := openEvents()
	defer cleanUp()

	_, _ = store.OpenLog("audit")
	_, _ = store.OpenLog("scratch")
	_ = store.DropLog("scratch")
	for _, info := range store.Logs() {
		fmt.Println(info.Name, info.Kind, info.Entries)
	}
	// Output:
	// audit plain 0
	// events plain 0
}

func ExampleLog_AppendBatch() {
	_, events, _, cleanUp := openEvents()
	defer cleanUp()

	positions, _ := events.AppendBatch([]walstore.Entry{{Value: []byte("debit")}, {Value: []byte("credit")}})
	entry, _ := events.ReadID(positions[1].ID)
	fmt.Printf("%d %s\n", entry.Index, entry.Value)
	// Output: 2 credit
}

func ExampleLog_Enqueue() {
	_, events, _, cleanUp := openEvents()
	defer cleanUp()

	ctx := context.Background()
	var last uint64
	for range 1000 {
		last, _ = events.Enqueue(ctx, walstore.Entry{Value: []byte("tick")})
	}
	fmt.Println(last, events.Commit(ctx, last))
	// Output: 1000 <nil>
}

func ExampleLog_Backward() {
	_, events, _, cleanUp := openEvents()
	defer cleanUp()
	_, _ = events.AppendBatch(make([]walstore.Entry, 3))

	for entry, err := range events.Entries(2) {
		fmt.Println("forward", entry.Index, err)
	}
	for entry, err := range events.Backward(2) {
		fmt.Println("backward", entry.Index, err)
	}
	// Output:
	// forward 2 <nil>
	// forward 3 <nil>
	// backward 2 <nil>
	// backward 1 <nil>
}

func ExampleLog_Follow() {
	_, events, dir, cleanUp := openEvents()
	defer cleanUp()

	// This could be another process.
	reader, _ := walstore.Open(dir, walstore.ReadOnly())
	defer reader.Close()
	tail, _ := reader.Log("events")
	go func() { _, _ = events.Append(walstore.Entry{Value: []byte("news")}) }()
	for entry, err := range tail.Follow(context.Background(), 0) {
		fmt.Printf("%s %v\n", entry.Value, err)
		break
	}
	// Output: news <nil>
}

func ExampleLog_SetRetention() {
	_, events, _, cleanUp := openEvents(walstore.WithSegmentAge(time.Hour))
	defer cleanUp()

	_ = events.SetRetention(walstore.Retention{Age: 24 * time.Hour, Bytes: 10 << 30})
	info, _ := events.Info()
	fmt.Println(info.Retention.Age)
	// Output: 24h0m0s
}

func ExampleWithDurability() {
	store, events, _, cleanUp := openEvents(walstore.WithDurability(walstore.WriteOnly), walstore.WithSyncEvery(1<<20, 50*time.Millisecond))
	defer cleanUp()

	_, _ = events.Append(walstore.Entry{Value: []byte("a power cut may lose this")})
	fmt.Println("not any more:", store.Sync(context.Background()) == nil)
	// Output: not any more: true
}

func ExampleWithCompression() {
	_, events, _, cleanUp := openEvents(walstore.WithCompression(walstore.Zstd))
	defer cleanUp()

	_, _ = events.AppendBatch(slices.Repeat([]walstore.Entry{{Value: []byte(`{"level":"info","message":"request served","status":200}`)}}, 100))
	info, _ := events.Info()
	fmt.Println(info.Bytes/info.Entries, "bytes an entry")
	// Output: 16 bytes an entry
}

// A program saves its state, drops the entries that led to it, and later rebuilds the
// state from the snapshot and the entries after it.
func ExampleLog_SaveSnapshot() {
	_, events, _, cleanUp := openEvents()
	defer cleanUp()
	for _, letter := range []string{"a", "b", "c"} {
		if _, err := events.Append(walstore.Entry{Value: []byte(letter)}); err != nil {
			log.Panic(err)
		}
	}

	saved, err := events.SaveSnapshot(2, func(w io.Writer) error {
		_, err := io.WriteString(w, "ab")
		return err
	})
	if err != nil {
		log.Panic(err)
	}
	if err := events.DeleteRange(0, saved.Index); err != nil {
		log.Panic(err)
	}

	snapshots, err := events.Snapshots()
	if err != nil {
		log.Panic(err)
	}
	newest := snapshots[0]
	r, err := events.OpenSnapshot(newest.ID)
	if err != nil {
		log.Panic(err)
	}
	defer r.Close()
	state, err := io.ReadAll(r)
	if err != nil {
		log.Panic(err)
	}
	for entry, err := range events.Entries(newest.Index + 1) {
		if err != nil {
			log.Panic(err)
		}
		state = append(state, entry.Value...)
	}
	fmt.Printf("%s\n", state)
	// Output: abc
}
