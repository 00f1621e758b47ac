package filelock

import (
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestWriterWaitsForReadersAndKeepsNewOnesOut(t *testing.T) {
	var table Table
	var writer, reader, late Owner
	expect.Equal(t, table.Lock(&writer, Shared) && table.Lock(&writer, Reserved), true)
	expect.Equal(t, table.Lock(&reader, Shared), true)
	expect.Equal(t, table.Lock(&reader, Reserved), false)
	expect.Equal(t, table.IsReserved(), true)

	expect.Equal(t, table.Lock(&writer, Exclusive), false)
	expect.Equal(t, table.Lock(&late, Shared), false)
	table.Unlock(&reader, None)
	expect.Equal(t, table.Lock(&writer, Exclusive), true)
	expect.Equal(t, table.Lock(&late, Shared), false)

	table.Unlock(&writer, Shared)
	expect.Equal(t, table.IsReserved(), false)
	expect.Equal(t, table.Lock(&late, Shared), true)
}

func TestFailedExclusiveLockWithoutAReservedOneBlocksNobody(t *testing.T) {
	var table Table
	var a, b, late Owner
	expect.Equal(t, table.Lock(&a, Shared) && table.Lock(&b, Shared), true)
	expect.Equal(t, table.Lock(&a, Exclusive), false)
	expect.Equal(t, table.Lock(&late, Shared) && table.Lock(&late, Reserved), true)
}
