// Package read gets entries back: from the latest commits in memory, from a
// read-ahead window, or from their segment's file.
//
// Its invariants:
//
//   - Every record is verified each time it is read, wherever it came from, and
//     must be the one that the catalog names.
//   - A read holds no lock across I/O and pins nothing. If its segment is freed or
//     reused meanwhile, the checksum fails and it looks the entry up again.
//   - The bytes that it returns are the caller's own.
package read
