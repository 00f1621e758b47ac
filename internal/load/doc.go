// Package load turns a store's files into a catalog, and judges what is wrong with
// them. Open, check and repair all get their verdicts here, and differ only in what
// they do next. The verdicts are the table in verdict.go.
//
// Its invariants:
//
//   - It changes no file and takes no lock, so it can run beside a writer.
//   - It carries on past damage, and reports all that it meets.
//   - Nothing that was vouched for is dropped without a verdict that refuses the store.
package load
