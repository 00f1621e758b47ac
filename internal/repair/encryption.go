package repair

import (
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/format"
)

// A repair of an encrypted store needs no key, since it copies the surviving entries as
// they are. This file has the exceptions.

// checkKeyring refuses the repairs that would leave entries or values unreadable.
func (p *Plan) checkKeyring() error {
	keyring := p.Catalog.Keyring
	if p.Catalog.LostKeyring() {
		return fmt.Errorf("the store is encrypted, and no copy of its keyring is left: %w", p.Found.Damage[0])
	}
	if keyring == nil || p.Keys != nil {
		return nil
	}
	// The keyring allows a clear entry only in its old place, so its copy must be encrypted.
	damaged := p.SortedDamaged()
	for _, log := range p.Catalog.SortedLogs() {
		for _, e := range log.Extents {
			if e.Seg.Base < keyring.ClearBefore && slices.ContainsFunc(damaged, e.Touches) {
				return fmt.Errorf("%w: this repair needs the key, since it must move entries of log %q from before encryption was turned on",
					format.ErrEncryptionKey, log.Name)
			}
		}
	}
	return nil
}

// dropBadValues removes the values that failed their authentication.
func (p *Plan) dropBadValues() {
	for _, v := range p.BadValues {
		p.Catalog.ApplyControl(&format.Control{Op: format.OpUnset, Log: v.Log, Key: v.Key})
	}
}
