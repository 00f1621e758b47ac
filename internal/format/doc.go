// Package format defines the bytes of a segment file. It does no I/O and keeps no
// state.
//
// A segment is a sequence of chunks. A chunk is 1 to 256 pages of 4 KiB under one
// checksum, which also covers the checksum of the chunk before it. A chunk holds
// records, each with a checksum of its own. A record is an entry of a log, a fragment
// of one, or a control: any other change, such as a truncation or a vote.
//
// Its invariants:
//
//   - No input makes a decoder panic, or allocate out of proportion to that input.
//   - Every checksum is seeded with the store's id and the address, so intact bytes in
//     the wrong place do not verify.
//   - [ErrUnsupported] is returned only for data whose checksum holds. A torn write is
//     never mistaken for a newer format.
//
// It also has the errors and limits that all layers share. docs/format.md gives the
// layout in full.
package format
