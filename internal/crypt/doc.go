// Package crypt encrypts what users store, with AES-256-GCM. It does no I/O, apart from
// what a user's [Wrapper] does.
//
// There are three levels of keys:
//
//   - The user's key, or a KMS, wraps the store's current data key. It does nothing else.
//   - A data key is random. A store gets one when encryption is turned on, and another at
//     each change of the user's key, which retires those before it. Retired keys are kept
//     in the keyring, encrypted under the current one, for as long as data needs them. So
//     a change of the user's key rewrites only the keyring, and the old user's key opens
//     nothing that is written afterwards.
//   - A subkey is derived from a data key and a random salt, and does the encrypting. Each
//     message names its data key and carries its salt.
//
// GCM limits how much one key may encrypt. A count on disk could not enforce that, since a
// crash loses its latest part and a restored copy repeats it. So a process encrypts only
// with subkeys whose salt it has drawn itself, counts their use in memory, and draws
// another salt at the limit. Nonces are random too, so nothing depends on an address or
// an index being used only once.
//
// Its invariants:
//
//   - A message decrypts only in the context in which it was encrypted; see context.go.
//   - In an encrypted store, clear data is accepted only where the keyring's [Allowance] lists it.
//   - A keyring that does not open gives [format.ErrEncryptionKey]. Once it has opened, the
//     key is known to be right, so a message that does not decrypt is damage.
//   - Keys are held in closures, where package fmt cannot print them, and are in no error.
package crypt
