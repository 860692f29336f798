package proxy

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"kwise/proxy/internal/memory"
)

func TestMemoryShare(t *testing.T) {
	const mib, none = 1 << 20, math.MaxInt64
	unknown := func() (uint64, error) { return 0, memlimit.ErrNoLimit }
	machine := memlimit.Limit(24_000 * mib)
	for name, c := range map[string]struct{ got, want int64 }{
		"a container":               {memoryShare(none, memlimit.Limit(900*mib), machine), 300 * mib},
		"no cgroup":                 {memoryShare(none, unknown, machine), 8000 * mib},
		"a cgroup over the machine": {memoryShare(none, memlimit.Limit(math.MaxUint64), machine), 8000 * mib},
		"GOMEMLIMIT":                {memoryShare(500*mib, unknown, machine), 250 * mib},
		"a tiny container":          {memoryShare(none, memlimit.Limit(32*mib), machine), minMemory},
		"nothing known":             {memoryShare(none, unknown, unknown), assumedMemory / 3},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %d, want %d", name, c.got, c.want)
		}
	}
}

func TestMemoryWatch_FindingOutlastsItsCauseByAMinute(t *testing.T) {
	var watch memoryWatch
	start := time.Now()
	for _, step := range []struct {
		second int
		usage  memory.Usage
		says   string // nothing, if there is no finding
	}{
		{0, memory.Usage{Pressure: memory.Busy}, ""},
		{1, memory.Usage{Pressure: memory.Tight}, "smaller windows"},
		{2, memory.Usage{Ended: 7}, "ended 7 "},
		{61, memory.Usage{Ended: 7}, "ended 7 "},
		{62, memory.Usage{Ended: 7}, ""},
		{63, memory.Usage{Ended: 9}, "ended 2 "}, // a spike between two readings
	} {
		f, stands := watch.judge(step.usage, start.Add(time.Duration(step.second)*time.Second))
		if stands != (step.says != "") || !strings.Contains(f.Summary, step.says) {
			t.Errorf("at %d s: got %q, want %q", step.second, f.Summary, step.says)
		}
	}
}
