// Package engine runs an open store. It is made of parts that each get what they
// need and keep their own state; only [Store] and [Log] know them all.
//
//	queue       orders requests, and lets one caller at a time lead
//	committer   the leader's: judges a group, has it written, and publishes it
//	writer      the committer's: lays out chunks, writes and syncs them
//	janitor     checkpoints, retention, moves, and freeing segments
//	medic       has damaged entries healed, and their segments rewritten
//	scrubber    looks for damage in the background
//	refresher   keeps a read-only store up with its writer
//	health      why writes are refused, and who is told
//
// Its invariants:
//
//   - Only the queue's leader writes to segments or applies chunks to the catalog.
//   - A change is visible only once it is written, and acknowledged only once it is
//     as durable as was asked.
//   - A failed commit is overwritten before anything else is written.
//   - A segment is freed only after the tail mark covers whatever emptied it.
//   - The queue's lock is taken before the catalog's, and neither is held across I/O.
package engine
