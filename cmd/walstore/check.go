package main

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/recovery"
)

func checkCommand(out *output) *cobra.Command {
	var keys keyFlags
	cmd := &cobra.Command{
		Use:   "check DIR",
		Short: "Verify every checksum of a store, also one in use",
		Args:  arguments(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := keys.read(cmd); err != nil {
				return err
			}
			update, finish := out.progress("checking", true)
			report, err := recovery.Check(args[0], recovery.WithProgress(update), keys.recoveryOption())
			finish()
			if err != nil {
				return err
			}
			return out.report(report, checkVerdict(args[0], report, keys.given()), report.Sound(), nil)
		},
	}
	keys.register(cmd, "also authenticate an encrypted store's data, with the key in this `file`")
	return cmd
}

func checkVerdict(dir string, report *recovery.Report, keyGiven bool) string {
	switch {
	case !report.Sound():
		return "damaged: " + remedy(dir, report.Damage)
	case report.Encrypted && !keyGiven:
		return "note: only a check with --" + keyFileFlag + " finds tampering\nsound"
	case !report.Encrypted && keyGiven:
		return "warning: the store is not encrypted, so the key was not used\nsound"
	}
	return "sound"
}

// remedy says what to do about the damage that a check of dir has found. A repair mends only the
// store's own files, so it is the advice if any of those is damaged.
func remedy(dir string, damage []*walstore.CorruptError) string {
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	advice := "a repair cannot mend a database file; restore a backup, or copy out what can be read"
	for _, d := range damage {
		switch {
		case d.File == filepath.Join(dir, dbfile.ReplicaName):
			advice = "the node heals its database file when it starts, or when its scrub gets there"
		case d.File == "" || strings.HasPrefix(d.File+string(filepath.Separator), dir+string(filepath.Separator)):
			return "`walstore repair --dry-run` shows what a repair would remove"
		}
	}
	return advice
}

type damageJSON struct {
	File   string `json:"file"`
	Offset int64  `json:"offset"`
	Log    string `json:"log,omitempty"`
	First  uint64 `json:"first,omitempty"`
	Last   uint64 `json:"last,omitempty"`
	Reason string `json:"reason"`
	Term   uint64 `json:"term,omitempty"`
}

type cutJSON struct {
	Log   string `json:"log"`
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
}

type reportJSON struct {
	Sound       bool           `json:"sound"`
	Encrypted   bool           `json:"encrypted"`
	Damage      []damageJSON   `json:"damage"`
	Warnings    []damageJSON   `json:"warnings"`
	Torn        *damageJSON    `json:"torn,omitempty"`
	Segments    int            `json:"segments"`
	Chunks      uint64         `json:"chunks"`
	Frames      uint64         `json:"frames"`
	Bytes       int64          `json:"bytes"`
	Logs        []logJSON      `json:"logs"`
	Snapshots   []snapshotJSON `json:"snapshots"`
	Cuts        []cutJSON      `json:"cuts,omitempty"`
	Freed       []cutJSON      `json:"freed,omitempty"`
	Healed      []cutJSON      `json:"healed,omitempty"`
	Missing     []cutJSON      `json:"missing,omitempty"`
	MayKeepID   *bool          `json:"may_keep_id,omitempty"`
	StateUnsure bool           `json:"state_unsure"`
	Quarantine  string         `json:"quarantine,omitempty"`
}

func damagesJSON(list []*walstore.CorruptError) []damageJSON {
	out := []damageJSON{}
	for _, d := range list {
		out = append(out, damageJSON(*d))
	}
	return out
}

func cutsJSON(list []recovery.Cut) (out []cutJSON) {
	for _, cut := range list {
		out = append(out, cutJSON(cut))
	}
	return out
}

// report prints a report, and returns errDamaged unless the store is sound now.
// mayKeepID is nil except for a repair.
func (o *output) report(r *recovery.Report, verdict string, sound bool, mayKeepID *bool) error {
	doc := reportJSON{
		Sound: sound, Encrypted: r.Encrypted, Damage: damagesJSON(r.Damage), Warnings: damagesJSON(r.Warnings), Torn: (*damageJSON)(r.Torn),
		Segments: r.Segments, Chunks: r.Chunks, Frames: r.Frames, Bytes: r.Bytes, Logs: logsJSON(r.Logs),
		Snapshots: checkedSnapshots(r.Snapshots), StateUnsure: r.StateUnsure, Quarantine: r.Quarantine,
	}
	doc.Cuts, doc.Freed = cutsJSON(r.Cuts), cutsJSON(r.Freed)
	doc.Healed, doc.Missing = cutsJSON(r.Healed), cutsJSON(r.Missing)
	doc.MayKeepID = mayKeepID
	if !o.json {
		o.reportText(&doc, verdict)
	} else if err := printJSON(o, doc); err != nil {
		return err
	}
	if !sound {
		return errDamaged
	}
	return nil
}

func (o *output) reportText(r *reportJSON, verdict string) {
	o.line(fmt.Sprintf("verified %s: %d segments, %d chunks, %d database frames", size(r.Bytes), r.Segments, r.Chunks, r.Frames))
	if r.Encrypted {
		o.line(encryptedNote)
	}
	if len(r.Damage) > 0 {
		o.line("\nDAMAGED FILE\tOFFSET\tLOG\tINDEXES\tREASON")
	}
	for _, d := range r.Damage {
		log, span := "-", "-"
		if d.Log != "" {
			log = escape(d.Log)
			span = indexes(d.First, d.Last)
		}
		o.line(fmt.Sprintf("%s\t%d\t%s\t%s\t%s", filepath.Base(d.File), d.Offset, log, span, d.Reason))
	}
	o.logs(r.Logs)
	o.snapshots(r.Snapshots)
	o.line("")
	for _, d := range r.Warnings {
		o.line(fmt.Sprintf("warning: %s: %s; nothing is lost, and a repair writes it anew", filepath.Base(d.File), d.Reason))
	}
	if d := r.Torn; d != nil {
		o.line(fmt.Sprintf("note: %s ends in an unfinished write at offset %d", filepath.Base(d.File), d.Offset))
	}
	for _, cut := range r.Freed {
		o.line(fmt.Sprintf("log %s: indexes %s are taken for deleted, since their segments are gone", escape(cut.Log), indexes(cut.First, cut.Last)))
	}
	for _, cut := range r.Cuts {
		o.line(fmt.Sprintf("log %s loses indexes %s", escape(cut.Log), indexes(cut.First, cut.Last)))
	}
	for _, cut := range r.Healed {
		o.line(fmt.Sprintf("log %s takes indexes %s from the other store", escape(cut.Log), indexes(cut.First, cut.Last)))
	}
	for _, cut := range r.Missing {
		o.line(fmt.Sprintf("log %s: the other store has no copy of indexes %s", escape(cut.Log), indexes(cut.First, cut.Last)))
	}
	o.snapshotActions(r.Snapshots)
	if r.StateUnsure {
		o.line("a key-value state, such as a raft term or vote, may be older than what was acknowledged")
	}
	o.line(verdict)
}
