// Package read returns stored entries. It takes each record from the cache of recent
// commits, from a read-ahead window, or from its segment's file.
//
// Its invariants:
//
//   - Every record is verified each time it is read, wherever it came from, and must be
//     the one that the catalog names.
//   - A read never waits for a commit's write or sync, and holds no lock while it reads
//     a file. The only I/O under a lock is the opening and closing of files in
//     [disk.ReadFiles].
//   - A read pins nothing. If its segment is freed or reused meanwhile, the checksum
//     fails, and it looks the entry up again.
//   - In an encrypted store it returns an entry only if that is authentic, or the keyring
//     allows it to be clear. See [Reader.EnableDecryption] for the readers of a repair.
//   - The bytes that it returns belong to the caller.
package read
