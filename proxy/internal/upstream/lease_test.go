package upstream

import (
	"strings"
	"testing"
	"time"

	"kwise/proxy/internal/http1"
)

func TestIdleAllowance_LeavesAMarginAndAllocatesNothing(t *testing.T) {
	for value, want := range map[string]time.Duration{"timeout=5, max=100": 4 * time.Second, "timeout=1": time.Second / 2, "timeout=0": 0} {
		fields := []http1.Field{http1.NewField("Keep-Alive", value)}
		if got, ok := idleAllowance(fields); !ok || got != want {
			t.Errorf("%q allows %v (%t), want %v", value, got, ok, want)
		}
		if n := testing.AllocsPerRun(10, func() { idleAllowance(fields) }); n > 0 {
			t.Errorf("%q costs %v allocations", value, n)
		}
	}
}

func FuzzIdleAllowance(f *testing.F) {
	f.Add(`max=5, Timeout = "2147483647"`)
	f.Fuzz(func(t *testing.T, value string) {
		got, ok := idleAllowance([]http1.Field{http1.NewField("Keep-Alive", value)})
		if got < 0 || ok && !strings.Contains(strings.ToLower(value), "timeout") {
			t.Errorf("%q allows %v (%t)", value, got, ok)
		}
	})
}
