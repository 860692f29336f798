package fault

import (
	"log/slog"
	"runtime/debug"
	"sync/atomic"
)

// Events takes the faults that belong to no pool.
type Events struct {
	Log *slog.Logger

	refused    Tally
	panics     atomic.Uint64
	panicLines Throttle
}

// Refuse counts and logs a request or connection that got to no pool.
func (e *Events) Refuse(f Fault, client []byte) {
	e.refused.Count(f.Reason)
	e.refused.Log(e.Log, f, "request refused", slog.String("client", string(client)))
}

// Refused returns the counts of Refuse, by reason.
func (e *Events) Refused() map[string]uint64 { return e.refused.named(HeadTooLarge, InternalError) }

// Recovered reports a panic that has cost one request or connection. The deferred
// function that recovered must call it, for the stack to be the panic's.
func (e *Events) Recovered(value any) {
	e.panics.Add(1)
	if _, ok := e.panicLines.Admit(1); ok {
		e.Log.Error("panic while serving a client", "panic", value, "stack", string(debug.Stack()))
	}
}

// Panics returns the count of Recovered.
func (e *Events) Panics() uint64 { return e.panics.Load() }
