package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
)

type statsJSON struct {
	Segments   int       `json:"segments"`
	DiskBytes  int64     `json:"disk_bytes"`
	IndexBytes int64     `json:"index_bytes"`
	Logs       []logJSON `json:"logs"`
}

func statsCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use:   "stats DIR",
		Short: "List a store's logs and their sizes, without reading the entries",
		Args:  arguments(1),
		RunE: func(_ *cobra.Command, args []string) error {
			store, err := walstore.Open(args[0], walstore.ReadOnly())
			if err != nil {
				return err
			}
			defer store.Close()
			st := store.Stats()
			doc := statsJSON{st.Segments, st.DiskBytes, st.IndexBytes, logsJSON(store.Logs())}
			if out.json {
				return printJSON(out, doc)
			}
			out.line(fmt.Sprintf("%d segments hold %s; the index takes %s of memory", doc.Segments, size(doc.DiskBytes), size(doc.IndexBytes)))
			out.logs(doc.Logs)
			return nil
		},
	}
}
