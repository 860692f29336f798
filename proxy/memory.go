package proxy

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"kwise/balancer"
	"kwise/proxy/internal/alarm"
	"kwise/proxy/internal/memory"
)

const (
	minMemory, maxMemory = 16 << 20, 1 << 50

	// assumedMemory stands in for the machine's where that cannot be read.
	assumedMemory = 1 << 30

	memoryShort balancer.Kind = "memory_short"

	// memoryNotice is how long the finding outlasts its cause.
	memoryNotice = time.Minute
)

// defaultMemory follows the limits of this moment.
func defaultMemory() int64 {
	return memoryShare(debug.SetMemoryLimit(-1), memlimit.FromCgroup, memlimit.FromSystem)
}

// memoryShare returns a third of the least memory that a source names. The garbage
// collector lets the heap grow to twice what is in use, and the last third is for the
// kernel's buffers and the rest of the process. The runtime's own limit covers no kernel
// buffers, so the share of that is a half.
func memoryShare(runtimeLimit int64, sources ...memlimit.Provider) int64 {
	var least uint64
	for _, source := range sources {
		if n, err := source(); err == nil && (least == 0 || n < least) {
			least = n
		}
	}
	if least == 0 {
		least = assumedMemory
	}
	return max(min(int64(min(least/3, maxMemory)), runtimeLimit/2), minMemory)
}

// memoryWatch turns readings of the budget into a finding.
type memoryWatch struct {
	ended       uint64    // at the last reading
	endedBefore uint64    // the finding arose
	tightAt     time.Time // the last reading that showed a shortage
}

// judge returns the finding that stands after a reading, if any.
func (w *memoryWatch) judge(u memory.Usage, now time.Time) (f balancer.Finding, stands bool) {
	if u.Ended > w.ended || u.Pressure >= memory.Tight {
		w.ended, w.tightAt = u.Ended, now
	}
	if now.Sub(w.tightAt) >= memoryNotice {
		w.endedBefore = u.Ended
		return f, false
	}
	effect := "Transfers get smaller windows, and HTTP/2 clients fewer streams."
	if n := u.Ended - w.endedBefore; n > 0 {
		effect = fmt.Sprintf("To stay within it, kwise has ended %d requests of the clients that held most; the log names some under memory_limit.", n)
	}
	return balancer.Finding{Kind: memoryShort, Severity: balancer.StatusWarning, Summary: fmt.Sprintf(
		"Clients have come close to limits.memory, and now hold %d of its %d MiB. %s "+
			"If this traffic is ordinary, raise the limit or add a replica.", u.Used>>20, u.Limit>>20, effect)}, true
}

// watchMemory keeps the finding up to date until ctx ends.
func (s *Server) watchMemory(ctx context.Context) {
	var watch memoryWatch
	raised := false
	alarm.Repeat(ctx, time.Second, time.Second, func() {
		f, stands := watch.judge(s.front.Memory().Read(), time.Now())
		if stands {
			s.Raise(f)
		} else if raised {
			s.Withdraw(memoryShort)
		}
		raised = stands
	})
}
