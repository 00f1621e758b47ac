// Package format is the bytes of a segment: chunks, the records in them, and the
// payloads of entries and controls. It does no I/O and keeps no state.
//
// Its invariants:
//
//   - No input makes a decoder panic, or allocate out of proportion to that input.
//   - Every checksum is tied to a store and an address, so intact bytes in the
//     wrong place do not verify.
//   - [ErrUnsupported] is only for intact data. A torn write never passes for a
//     newer format.
//
// It also has the errors and limits that all layers share. docs/format.md gives
// the layout in full.
package format
