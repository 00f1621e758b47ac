package payload

import (
	"errors"
	"fmt"
	"sync"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
)

// In an encrypted store, the payload of an entry or of a pack becomes one message of
// package crypt, after compression and before it is split into fragments. A pack's message
// has two bytes before it:
//
//	| skipped 1 | members - 1, 1 | message |
//
// A repair without the key can only copy a pack whole, even if some members are deleted.
// The copy's header then names just the live ones, and these bytes say how many members
// come before those and how many there are in all. They give back the header that the
// message was encrypted under, so they cannot shift a member to another index.
const packPrefixSize = 2

// MaxStoredSize bounds the payload of any entry or pack, encrypted or not.
const MaxStoredSize = format.MaxRawSize + packPrefixSize + crypt.Overhead

// maxPooledSize bounds the buffers that are kept for the next batch.
const maxPooledSize = 64 << 20

var (
	messageBuffers = sync.Pool{New: func() any { return new([]byte) }}

	errBadPrefix = errors.New("encrypted pack does not hold the entries that its header names")
)

func prefixSize(flags format.Flags) int {
	if flags.Codec() == format.Uncompressed {
		return 0
	}
	return packPrefixSize
}

// encryption is what a [Batch] needs to encrypt its items.
type encryption struct {
	ring    *crypt.Ring
	log     crypt.Log
	nonces  crypt.Nonces
	context crypt.Context
	// buffer is nil, or taken from messageBuffers.
	buffer *[]byte
}

// reset returns the state for the next batch.
func (e *encryption) reset() encryption {
	if e.buffer != nil && cap(*e.buffer) <= maxPooledSize {
		messageBuffers.Put(e.buffer)
	}
	return encryption{context: e.context}
}

// room returns a buffer that is valid until the next call.
func (e *encryption) room(size int) []byte {
	if e.buffer == nil {
		e.buffer = messageBuffers.Get().(*[]byte)
	}
	if cap(*e.buffer) < size {
		*e.buffer = make([]byte, size+size/8)
	}
	return (*e.buffer)[:size]
}

// PlanEncryption marks the items as [Item.NeedsEncryption], except for copies that are
// encrypted already. ring is nil for a store that was opened without its key, which can
// write only such copies.
func (b *Batch) PlanEncryption(ring *crypt.Ring, log crypt.Log) error {
	b.encryption.ring, b.encryption.log = ring, log
	for i := range b.Items {
		switch it := &b.Items[i]; {
		case it.Flags&format.FlagEncrypted != 0:
		case it.Mode == PageMode:
			return fmt.Errorf("%w: an encrypted store cannot hold the pages of a SQL database", format.ErrInvalid)
		case ring == nil:
			return fmt.Errorf("%w: entries of log %q must be encrypted, and no key was given", format.ErrEncryptionKey, log.Name)
		default:
			it.Flags |= format.FlagEncrypted
			it.NeedsEncryption = true
			b.Bytes += packPrefixSize + crypt.Overhead
		}
	}
	return nil
}

// EncryptedSize returns the size that the payload of an [Item.NeedsEncryption] item will have.
func (it *Item) EncryptedSize() int {
	return prefixSize(it.Flags) + int(it.HeadSize) + len(it.Key) + len(it.Value) + crypt.Overhead
}

// EncryptInto writes the encrypted payload of an item to dst, which has its EncryptedSize.
// The item must have its index, and is left as it is.
func (b *Batch) EncryptInto(dst []byte, it *Item) {
	e := &b.encryption
	if prefixSize(it.Flags) > 0 {
		dst[0], dst[1] = 0, it.Type
		dst = dst[packPrefixSize:]
	}
	e.context = e.log.EntryContext(e.context, &it.Header)
	e.ring.EncryptInto(dst, &format.Payload{it.Head[:it.HeadSize], it.Key, it.Value}, e.context, &e.nonces)
}

// Encrypted is EncryptInto with a buffer that is valid until the next call.
func (b *Batch) Encrypted(it *Item) []byte {
	dst := b.encryption.room(it.EncryptedSize())
	b.EncryptInto(dst, it)
	return dst
}

// EncryptAll replaces the payloads of the items with encrypted ones. All entries must have
// their indexes.
func (b *Batch) EncryptAll() {
	size := 0
	for i := range b.Items {
		if it := &b.Items[i]; it.NeedsEncryption {
			size += it.EncryptedSize()
		}
	}
	room := b.encryption.room(size)
	for i := range b.Items {
		it := &b.Items[i]
		if !it.NeedsEncryption {
			continue
		}
		dst := room[:it.EncryptedSize()]
		room = room[len(dst):]
		it.Index = b.Entries[it.Entry].Index
		b.EncryptInto(dst, it)
		it.HeadSize, it.Key, it.Value, it.NeedsEncryption = 0, nil, dst, false
	}
}

// addCopy adds the record of an entry that was read without the key. It returns the
// position after the entries that share that record.
func (b *Batch) addCopy(first int, flags format.Flags) int {
	c := b.Entries[first].Ciphertext
	it := b.addItem(first, flags|format.FlagEncrypted|c.Flags.ContentFlags(), c.Payload)
	end := first + 1
	if prefixSize(c.Flags) == 0 || len(c.Payload) < packPrefixSize {
		return end
	}
	for end < len(b.Entries) && b.Entries[end].Ciphertext != nil && b.Entries[end].Ciphertext.At == c.At {
		end++
	}
	it.Type = uint8(end - first - 1)
	it.Head[0], it.Head[1] = c.Payload[0]+uint8(c.Member), c.Payload[1]
	it.HeadSize, it.Value = packPrefixSize, c.Payload[packPrefixSize:]
	return end
}

// Message is the payload of an encrypted record, with its fragments joined.
type Message struct {
	// Header is the one that it was encrypted under. Skipped is how many of its entries come
	// before the first that the record's own header names.
	Header  format.Header
	Skipped int
	Bytes   []byte
}

// ParseMessage takes the first header and the payload of an encrypted record.
func ParseMessage(h *format.Header, stored []byte) (Message, error) {
	m := Message{Header: *h, Bytes: stored}
	if prefixSize(h.Flags) == 0 {
		return m, nil
	}
	if len(stored) < packPrefixSize {
		return m, errBadPrefix
	}
	m.Skipped, m.Header.Type, m.Bytes = int(stored[0]), stored[1], stored[packPrefixSize:]
	if uint64(m.Skipped) > h.Index || m.Skipped+h.Entries() > m.Header.Entries() {
		return m, errBadPrefix
	}
	m.Header.Index -= uint64(m.Skipped)
	return m, nil
}

// Decrypt overwrites the message, and returns the payload that it was made of.
func (m *Message) Decrypt(ring *crypt.Ring, log crypt.Log) ([]byte, error) {
	const usualContextSize = 64
	return ring.Decrypt(m.Bytes, log.EntryContext(make([]byte, 0, usualContextSize), &m.Header))
}
