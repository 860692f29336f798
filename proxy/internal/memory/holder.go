package memory

import "sync/atomic"

// Account is one client connection's part in a Budget.
type Account struct {
	Budget *Budget

	// Growth is the bytes by which the windows of its requests have grown, on both
	// sides of the proxy. They are promised, and count in the Budget once they arrive.
	Growth atomic.Int64

	wide bool // the connection's own
}

// WideSendBuffer is what a few connections may leave unsent in the kernel, so that a
// large response takes fewer writes. The kernel's bytes cannot be counted or freed, so
// these buffers come on top of the limit, and add up to a quarter of it at most.
const WideSendBuffer = 2 << 20

// Widen reports whether the connection has just been given a WideSendBuffer. It keeps
// that until Close.
func (a *Account) Widen() bool {
	b := a.Budget
	if a.wide || b.Pressure() > Ample {
		return false
	}
	a.wide = b.wide.Add(1) <= b.limit.Load()/4/WideSendBuffer
	if !a.wide {
		b.wide.Add(-1)
	}
	return a.wide
}

// Close follows the end of the connection.
func (a *Account) Close() {
	if a.wide {
		a.wide = false
		a.Budget.wide.Add(-1)
	}
}

// Holder counts the bytes of something that can be ended alone: a request, or a
// connection. All that is added must be taken off again. Its methods are safe for
// concurrent use, after Bind. A nil or unbound Holder, as a probe has, counts nothing.
type Holder struct {
	account  *Account
	overhead atomic.Int64
	buffered atomic.Int64
	moved    atomic.Int64 // the Budget's round at the latest progress
	ended    bool         // Reclaim's own
}

// Bind comes first.
func (h *Holder) Bind(a *Account) { h.account = a }

// Account returns nil if the Holder counts nothing.
func (h *Holder) Account() *Account {
	if h == nil {
		return nil
	}
	return h.account
}

// Pressure returns that of the holder's budget.
func (h *Holder) Pressure() Pressure {
	if a := h.Account(); a != nil {
		return a.Budget.Pressure()
	}
	return Ample
}

// AddOverhead counts n more bytes, or fewer, that are held even with nothing to pass on.
func (h *Holder) AddOverhead(n int) {
	if h.Account() != nil && n != 0 {
		h.overhead.Add(int64(n))
		h.Moved()
		h.account.Budget.add(int64(n))
	}
}

// AddBuffered counts n more bytes, or fewer, that wait for somebody to take them.
func (h *Holder) AddBuffered(n int) {
	if h.Account() != nil && n != 0 {
		if h.buffered.Add(int64(n)) == int64(n) {
			h.Moved() // the wait begins now
		}
		h.account.Budget.add(int64(n))
	}
}

// Moved notes progress. A Holder that has bytes buffered and makes none is stalled.
func (h *Holder) Moved() {
	if a := h.Account(); a != nil {
		if round := a.Budget.round.Load(); round != h.moved.Load() {
			h.moved.Store(round)
		}
	}
}

func (h *Holder) held() int64 { return h.overhead.Load() + h.buffered.Load() }

// Gauge is a number of buffered bytes that its one owner sets, in place of adding them up.
type Gauge int

// Set tells h the difference from the last Set.
func (g *Gauge) Set(h *Holder, n int) {
	h.AddBuffered(n - int(*g))
	*g = Gauge(n)
}
