// Package sim searches for schedules of faults under which a raft cluster on walstore
// goes wrong. It runs real hashicorp/raft nodes on the real stores and wrappers, with a
// simulated disk, clock and network. Nodes on raft-boltdb run beside them as the control.
//
// A seed is expanded into a plan: a world, which says how the cluster is set up, and a
// list of steps (plan_test.go, generate_test.go). A worker process plays the plan in a
// synctest bubble (simulation_test.go, actions_test.go). Everything that raft stores,
// reads, sends or applies is compared with the cluster's history (history_test.go). After
// the last step all faults end, and the cluster must commit and converge (liveness_test.go).
//
// Raft has faults of its own, on any store. A failed check is excused only if the cause of
// such a fault was observed on a node whose set-up cannot prevent it (causes_test.go).
// Any other failure is shrunk to a short plan and printed (search_test.go).
package sim
