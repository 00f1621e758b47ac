// Package pitr tests the continuous backup of a database from end to end. Its tests run real SQL on
// local and replicated databases, through kills, power cuts, changes of leader and faults of the
// storage. They restore random moments, and compare each result with a model that knows no SQLite.
package pitr
