package fault

import (
	"context"
	"log/slog"
	"sync/atomic"
)

// linesPerSecond bounds the log lines for each reason, in each pool.
const linesPerSecond = 5

// Tally counts faults by reason, and keeps a storm of them from becoming a storm
// of log lines. The zero Tally is ready.
type Tally struct {
	counts [reasonCount]atomic.Uint64
	lines  [reasonCount]Throttle
}

// Count adds one fault.
func (t *Tally) Count(r Reason) { t.counts[r].Add(1) }

// InPool returns the counts of the reasons that a request with a pool can have.
func (t *Tally) InPool() map[string]uint64 { return t.named(BadRequest, ShutDown) }

func (t *Tally) named(first, last Reason) map[string]uint64 {
	named := map[string]uint64{}
	for r := first; r <= last; r++ {
		named[r.String()] = t.counts[r].Load()
	}
	return named
}

// Log writes what clients get wrong at debug level, as anybody can cause it.
func (t *Tally) Log(log *slog.Logger, f Fault, message string, attrs ...slog.Attr) {
	level := slog.LevelDebug
	if f.Reason == InternalError || f.Reason == BadProxyHeader || f.Reason >= NoBackend {
		level = slog.LevelWarn
	}
	if !log.Enabled(context.Background(), level) {
		return
	}
	suppressed, ok := t.lines[f.Reason].Admit(linesPerSecond)
	if !ok {
		return
	}
	attrs = append(attrs, slog.String("reason", f.Reason.String()), slog.Any("error", f.Cause))
	if suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", suppressed))
	}
	log.LogAttrs(context.Background(), level, message, attrs...)
}
