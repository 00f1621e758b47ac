package trouble

import (
	"os"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// TestMain makes the process's zstd coders, whose channels must not belong to one simulated clock.
func TestMain(m *testing.M) {
	packed, _ := format.Zstd.Append(nil, make([]byte, page))
	expect.OK(format.Zstd.Expand(make([]byte, page), packed))
	os.Exit(m.Run())
}
