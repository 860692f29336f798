package forward

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/alarm"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/sock"
)

// hangupGrace is how long an exchange may stall once its client has hung up.
// TCP does not tell a client that left from one that only closed its sending
// side, and the second kind still gets a response that comes promptly.
const hangupGrace = 500 * time.Millisecond

var (
	errStalled    = errors.New("no progress within the timeout")
	errClientLeft = errors.New("the client closed the connection")
	errDeadline   = errors.New("the call's grpc-timeout has passed")
	errShutDown   = errors.New("still in flight at the shutdown deadline")
)

type aborter interface{ Abort() }

// turnTaker is a Client whose response shares a connection with others. Bytes may have
// been leaving all the while that it has waited with one piece.
type turnTaker interface{ LastTaken() time.Time }

// abortFunc lets a function be attached to a watchdog.
type abortFunc func()

func (f abortFunc) Abort() { f() }

// watchdog holds the one deadline of an exchange, and ends every wait in it
// when that passes or something else has gone wrong. With one deadline for
// both directions, progress in either keeps a duplex stream alive.
type watchdog struct {
	alarm    alarm.Alarm
	stall    atomic.Int64   // the time.Duration that each sign of progress buys
	answered atomic.Bool    // the final response has begun
	hungUp   atomic.Bool    // lasts as long as the client's connection
	deadline time.Time      // of the whole exchange, if it has one; set before it starts to wait
	holder   *memory.Holder // of the exchange's bytes

	mu       sync.Mutex
	active   bool
	tunnel   bool        // a hangup is only a half-close
	cut      fault.Fault // stops every exchange from now on
	stopped  fault.Fault
	client   Client
	upstream aborter
}

func (w *watchdog) init(c Client) {
	w.client = c
	w.alarm.Init(w.ring)
}

func (w *watchdog) begin() {
	w.answered.Store(false)
	w.mu.Lock()
	w.active, w.stopped, w.deadline = true, w.cut, time.Time{}
	w.mu.Unlock()
}

// end guarantees that neither side is touched again.
func (w *watchdog) end() {
	w.alarm.Set(time.Time{})
	w.mu.Lock()
	w.active = false
	w.mu.Unlock()
}

// attach names what to abort on the backend's side; nil is nothing.
func (w *watchdog) attach(up aborter) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.upstream = up; up != nil && w.stopped.Failed() {
		up.Abort()
	}
}

// allow gives the exchange d from now, and as long after each sign of progress.
func (w *watchdog) allow(now time.Time, d time.Duration) {
	w.stall.Store(int64(d))
	w.extend(now)
}

// endAt stops the exchange at t, whatever its progress.
func (w *watchdog) endAt(t time.Time) {
	w.mu.Lock()
	w.deadline = t
	w.mu.Unlock()
}

func (w *watchdog) overdue() bool { return !w.deadline.IsZero() && !time.Now().Before(w.deadline) }

func (w *watchdog) progressed() { w.extend(time.Now()) }

func (w *watchdog) extend(now time.Time) {
	d := time.Duration(w.stall.Load())
	if !w.deadline.IsZero() {
		d = min(d, w.deadline.Sub(now))
	}
	w.alarm.Set(now.Add(d))
	// Looking after the Set means that a concurrent hangup is never overwritten.
	if w.hungUp.Load() && d > hangupGrace {
		w.alarm.Set(now.Add(hangupGrace))
	}
}

// requestSent starts the wait for a response, unless that has begun.
func (w *watchdog) requestSent(timeout time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.answered.Load() {
		w.allow(time.Now(), timeout)
	}
}

// responding starts the relay of the final response.
func (w *watchdog) responding(now time.Time, stall time.Duration) {
	w.mu.Lock()
	w.answered.Store(true)
	w.mu.Unlock()
	w.allow(now, stall)
}

// tunnelling is responding for a connection that has switched protocols.
func (w *watchdog) tunnelling(idle time.Duration) {
	w.mu.Lock()
	w.tunnel = true
	w.hungUp.Store(false)
	w.mu.Unlock()
	w.responding(time.Now(), idle)
}

// hangup notes that the client has closed at least its sending side.
func (w *watchdog) hangup() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.tunnel && !w.hungUp.Swap(true) && w.active {
		w.alarm.Set(time.Now().Add(hangupGrace))
	}
}

func (w *watchdog) ring() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case !w.alarm.Expired():
	case w.hungUp.Load():
		w.stopLocked(fault.ClientClosed.Because(errClientLeft))
	case w.overdue():
		w.stopLocked(fault.DeadlinePassed.Because(errDeadline))
	case w.active && w.catchUp():
	case w.answered.Load():
		w.stopLocked(fault.BodyTimeout.Because(errStalled))
	default:
		w.stopLocked(fault.ResponseTimeout.Because(errStalled))
	}
}

// catchUp moves the deadline for progress that only the client knows of, and reports
// whether there was any.
func (w *watchdog) catchUp() bool {
	client, takesTurns := w.client.(turnTaker)
	if !takesTurns {
		return false
	}
	taken := client.LastTaken()
	if time.Since(taken) >= time.Duration(w.stall.Load()) {
		return false
	}
	w.extend(taken)
	return true
}

// stop ends the exchange's waits. The first fault is the one that counts.
func (w *watchdog) stop(f fault.Fault) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopLocked(f)
}

// cutShort stops the exchange, and any that begins later. It reports whether there is one.
func (w *watchdog) cutShort(f fault.Fault) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut = f
	w.stopLocked(f)
	return w.active
}

func (w *watchdog) stopLocked(f fault.Fault) {
	if !w.active {
		return
	}
	if !w.stopped.Failed() {
		w.stopped = f
	}
	// The client comes first, so that an upload that was waiting for it ends
	// in a read error, and is known to have been the side that stalled.
	w.client.StopReading()
	w.client.AllowWriting(sock.Past)
	if w.upstream != nil {
		w.upstream.Abort()
	}
}

func (w *watchdog) fault() fault.Fault {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stopped
}
