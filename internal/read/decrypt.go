package read

import (
	"bytes"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

// EnableDecryption has the reader decrypt entries, and fail with [format.ErrEncryptionKey] if
// keys, which may be nil, does not open the store's keyring. It must come before the first read.
// A reader without it verifies only checksums, and returns an encrypted entry as its
// [format.Ciphertext].
func (rd *Reader) EnableDecryption(keys *crypt.Keys) { rd.keys, rd.decrypts = keys, true }

// ring opens a keyring. It returns nil for a clear store, and for a reader that does not decrypt.
func (rd *Reader) ring(stored *format.Keyring) (*crypt.Ring, error) {
	if !rd.decrypts {
		return nil, nil
	}
	return rd.keys.Open(stored)
}

// admitClear checks that an encrypted store may have the current record in the clear.
func (r *fetcher) admitClear(e *format.Entry) error {
	ring, err := r.from.ring(r.keyring)
	if ring == nil {
		return err
	}
	if !ring.AllowsClearEntry(r.log, r.Index, r.At) {
		return r.asDamage(crypt.ErrClear)
	}
	e.Stale = true
	return nil
}

// encryptedEntry is the rest of [fetcher.entry] for an encrypted record.
func (r *fetcher) encryptedEntry(e *format.Entry) (err error) {
	if r.keyring == nil {
		return r.damaged("encrypted record in a store without a keyring")
	}
	ring, err := r.from.ring(r.keyring)
	if err != nil {
		return err
	}
	first, at, seg, stored := r.header, r.At, r.Seg, r.payload()
	if !first.Flags.Ends() {
		if stored, err = r.fragments(); err != nil {
			return err
		}
		r.At, r.Seg = at, seg // Any damage is reported at the start of the entry.
	}
	if ring == nil {
		e.Ciphertext = &format.Ciphertext{At: at, Flags: first.Flags, Entries: first.Entries(), Member: r.Member, Payload: stored}
		return nil
	}
	m, err := payload.ParseMessage(&first, stored)
	if err != nil {
		return r.asDamage(err)
	}
	e.Stale = !ring.IsCurrent(m.Bytes) || m.Header.Entries() > first.Entries()
	decrypt := func() ([]byte, error) { return m.Decrypt(ring, crypt.Log{ID: r.log, Name: r.logName}) }
	if first.Flags.Codec() != format.Uncompressed {
		return r.asDamage(r.from.unpack(at, &m.Header, decrypt, m.Skipped+r.Member, e))
	}
	plaintext, err := decrypt()
	if err == nil {
		err = format.DecodePayload(first.Flags, plaintext, e)
	}
	return r.asDamage(err)
}

// compareEncrypted is [Comparer.Compare] for a whole, uncompressed and encrypted record
// whose header survives.
//
// The stored checksum covers the ciphertext, so the copy is encrypted again with the salt
// and the nonce in the damaged payload. It is identical if that gives the stored checksum
// or the stored tag. If not, the damage may have hit the salt or the nonce, so a copy of
// the right size and flags is still plausible.
func (v *Comparer) compareEncrypted(log *catalog.Log, loc catalog.Location, header []byte, e *format.Entry) Likeness {
	var h format.Header
	h.Decode(loc.Mode, header)
	r := fetcher{from: v.rd, Location: loc}
	v.rd.cat.View(func(c *catalog.Catalog) { r.keyring, r.logName = c.Keyring, log.Name })
	// Without the ring or the payload, no copy is found identical.
	ring, _ := v.rd.ring(r.keyring)
	damaged, err := r.readFile(nil, loc.Seg.Offset(loc.At)+int64(len(header)), int(h.Length))
	canRecreate := ring != nil && err == nil && len(damaged) == int(h.Length)
	context := crypt.Log{ID: h.Log, Name: r.logName}.EntryContext(nil, &h)

	likeness := Different
	for _, variant := range append([]format.Entry{*e}, variantsOf(*e)...) {
		head, flags := format.AppendEntryHead(nil, &variant)
		plaintext := format.Payload{head, variant.Key, variant.Value}
		if flags != h.Flags.PayloadFlags() || e.Type != h.Type || plaintext.Size()+crypt.Overhead != int(h.Length) {
			continue
		}
		if canRecreate && v.isOriginal(ring.Recreate(damaged, &plaintext, context), damaged, header, loc) {
			*e = variant
			return Identical
		}
		if likeness == Different {
			*e, likeness = variant, Plausible
		}
	}
	return likeness
}

// isOriginal reports whether message, which may be nil, is what a damaged payload used to be.
func (v *Comparer) isOriginal(message, damaged, header []byte, loc catalog.Location) bool {
	if message == nil {
		return false
	}
	tag := len(message) - crypt.TagSize
	return bytes.Equal(message[tag:], damaged[tag:]) || format.RecordIntact(v.rd.store, loc.At, loc.Mode, slices.Concat(header, message))
}
