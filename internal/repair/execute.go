package repair

import (
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
)

// Execute changes the files, and returns the quarantine folder with the old ones. The
// caller holds the directory's lock.
func (p *Plan) Execute(config engine.Config) (quarantine string, err error) {
	if quarantine, err = p.quarantine(); err != nil {
		return "", fmt.Errorf("quarantine: %w", err)
	}
	if err := p.removeUselessMarks(); err != nil {
		return "", err
	}
	p.Catalog.StartNewChain(p.lastSegmentEverUsed(), p.Mark.Sequence, p.Mark.Generation)
	return quarantine, engine.Rebuild(p.dir, config, p.Result)
}

// removeUselessMarks deletes both copies of the tail mark if neither could be used. One
// from another store might otherwise have a higher counter than the new ones.
func (p *Plan) removeUselessMarks() error {
	if p.Mark.Counter > 0 {
		return nil
	}
	return p.dir.RemoveMarks()
}

func (p *Plan) lastSegmentEverUsed() uint64 {
	return slices.Max(slices.Concat(p.Files.Segments, []uint64{p.Catalog.Active().Seq, p.Mark.Segment}))
}

// Truncate is the option TruncateOnCorruption, as an [engine.RepairFunc].
func Truncate(dir disk.Dir, config engine.Config) error {
	p, err := NewPlan(dir, config.Keys, false, nil)
	if err != nil || len(p.Found.Damage) == 0 {
		return err
	}
	if err := config.CheckEncryption(p.Result); err != nil {
		return err
	}
	if !p.StateKnown {
		return fmt.Errorf("not truncating, since a key-value state may have gone back; see `walstore repair`: %w", p.Found.Damage[0])
	}
	quarantine, err := p.Execute(config)
	if err != nil {
		return err
	}
	dir.Logger.Error("repaired a damaged store", "damage", p.Found.Damage[0], "quarantine", quarantine)
	for _, cut := range p.Freed {
		dir.Logger.Error("took the start of a log for deleted", "log", cut.Log, "through", cut.Last)
	}
	for _, cut := range p.Cuts {
		dir.Logger.Error("cut a damaged log", "log", cut.Log, "from", cut.First)
	}
	return nil
}
