package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
)

type statsJSON struct {
	Encrypted  bool           `json:"encrypted"`
	Segments   int            `json:"segments"`
	DiskBytes  int64          `json:"disk_bytes"`
	IndexBytes int64          `json:"index_bytes"`
	Logs       []logJSON      `json:"logs"`
	Snapshots  []snapshotJSON `json:"snapshots"`
}

func statsCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use:   "stats DIR",
		Short: "List a store's logs, snapshots and sizes, without reading the entries",
		Args:  arguments(1),
		RunE: func(_ *cobra.Command, args []string) error {
			store, err := walstore.Open(args[0], walstore.ReadOnly())
			if err != nil {
				return err
			}
			defer store.Close()
			st, logs := store.Stats(), store.Logs()
			snapshots, err := listedSnapshots(store, logs)
			if err != nil {
				return err
			}
			doc := statsJSON{st.Encrypted, st.Segments, st.DiskBytes, st.IndexBytes, logsJSON(logs), snapshots}
			if out.json {
				return printJSON(out, doc)
			}
			out.line(fmt.Sprintf("%d segments hold %s; the index takes %s of memory", doc.Segments, size(doc.DiskBytes), size(doc.IndexBytes)))
			if doc.Encrypted {
				out.line(encryptedNote)
			}
			out.logs(doc.Logs)
			out.snapshots(doc.Snapshots)
			return nil
		},
	}
}
