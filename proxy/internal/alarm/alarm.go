// Package alarm provides a deadline that is cheap to move.
//
// A proxy pushes its deadlines back on every request and almost never reaches
// one. An Alarm therefore leaves its runtime timer alone when the deadline
// moves later, and looks at the real deadline when that timer fires.
package alarm

import (
	"sync"
	"sync/atomic"
	"time"
)

// origin puts deadlines on the monotonic clock.
var origin = time.Now()

// Alarm calls a function when its deadline passes. Its methods are safe for
// concurrent use, after Init.
type Alarm struct {
	// Nanoseconds since origin; zero is none.
	deadline atomic.Int64
	armed    atomic.Int64 // when the timer fires
	reached  atomic.Int64 // the last deadline seen to pass

	mu    sync.Mutex
	timer *time.Timer
	ring  func()
}

// Init sets the function to call, on a goroutine of its own. The call can race
// with a later Set, so ring should consult Expired.
func (a *Alarm) Init(ring func()) { a.ring = ring }

// Set moves the deadline. The zero time clears it.
func (a *Alarm) Set(t time.Time) {
	if t.IsZero() {
		a.deadline.Store(0)
		return
	}
	deadline := max(int64(t.Sub(origin)), 1)
	a.deadline.Store(deadline)
	if armed := a.armed.Load(); armed == 0 || deadline < armed {
		a.mu.Lock()
		a.arm(deadline)
		a.mu.Unlock()
	}
}

// Expired reports whether the alarm has rung for the current deadline.
func (a *Alarm) Expired() bool {
	deadline := a.deadline.Load()
	return deadline != 0 && deadline == a.reached.Load()
}

// Stop clears the deadline and releases the timer.
func (a *Alarm) Stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.deadline.Store(0)
	a.armed.Store(0)
	if a.timer != nil {
		a.timer.Stop()
	}
}

func (a *Alarm) arm(deadline int64) {
	if armed := a.armed.Load(); armed != 0 && armed <= deadline {
		return
	}
	a.armed.Store(deadline)
	wait := time.Duration(deadline) - time.Since(origin)
	if a.timer == nil {
		a.timer = time.AfterFunc(wait, a.fire)
	} else {
		a.timer.Reset(wait)
	}
}

func (a *Alarm) fire() {
	a.mu.Lock()
	// Set stores the deadline and then loads armed; this is the mirror image,
	// so at least one of the two sees the other and arms the timer.
	a.armed.Store(0)
	deadline := a.deadline.Load()
	due := deadline != 0 && deadline <= int64(time.Since(origin))
	if due {
		a.reached.Store(deadline)
	} else if deadline != 0 {
		a.arm(deadline)
	}
	a.mu.Unlock()
	if due {
		a.ring()
	}
}
