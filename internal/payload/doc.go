// Package payload converts between entries and the records that store them. It is the
// only part of the storage core that knows what an entry's value may contain. The
// layers above it lay out, index and verify records, whatever those hold.
//
// An entry is stored in one of three ways:
//
//   - as one record, which the writer splits into fragments if it is large;
//   - in a pack, which is one compressed record of up to 256 consecutive entries;
//   - as database pages, one record for each, if its value is a [frames.Batch].
//
// An encrypted store encrypts the payloads of the first two kinds, and refuses the third.
//
// Its invariants:
//
//   - Joining the records of an entry returns its value byte for byte.
//   - It does no I/O and takes no lock, so callers encode before they join the commit
//     queue.
//   - No stored bytes make it panic, or allocate far beyond what was read.
package payload
