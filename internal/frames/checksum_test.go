package frames

import (
	"math/rand/v2"
	"testing"
)

func TestChecksumOfBlocksIsThatOfSingleSteps(t *testing.T) {
	data := make([]byte, 4096)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	start := Checksum{0xdeadbeef, 0x12345678}
	stepwise := start
	for end := 8; end <= len(data); end += 8 {
		stepwise = stepwise.add(data[end-8 : end])
		if got := start.add(data[:end]); got != stepwise {
			t.Fatalf("over %d bytes the checksum is %x, want %x", end, got, stepwise)
		}
	}
}
