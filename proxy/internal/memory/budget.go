// Package memory keeps what all clients hold in the proxy within one budget.
//
// A request counts its bytes on a Holder, which belongs to the Account of its client's
// connection. Counting never fails and never waits. Those who can do with less ask how
// full the Budget is, and Budget.Reclaim ends requests when that is not enough.
package memory

import (
	"sync"
	"sync/atomic"
	"time"
)

// Pressure says how full a budget is.
type Pressure uint8

// Each level includes the measures of those before it.
const (
	Ample Pressure = iota
	Busy           // nothing is held only because it may be of use
	Tight          // windows shrink, no client starts many requests, and stalled ones are ended
	Over           // requests are ended even if they move
)

// eighths gives the share of the limit from which each level holds.
var eighths = [...]int64{Busy: 4, Tight: 6, Over: 8}

// Budget is the bytes that clients hold, and their limit. Its methods are safe for
// concurrent use.
type Budget struct {
	limit   atomic.Int64
	round   atomic.Int64  // of Reclaim; it is the clock by which a Holder stalls
	wake    chan struct{} // tells Reclaim that the pressure has risen
	ended   atomic.Uint64
	wide    atomic.Int64              // accounts that have a wide send buffer
	endedAt atomic.Pointer[time.Time] // the latest sweep that ended something

	mu        sync.Mutex
	settled   int64 // follows used: down at once, and up by an eighth of the limit a second
	settledAt time.Time

	_    [64]byte // keeps used, which every request writes, in a cache line of its own
	used atomic.Int64
}

// NewBudget returns a Budget that needs a SetLimit before its use.
func NewBudget() *Budget { return &Budget{wake: make(chan struct{}, 1)} }

// SetLimit applies at once, to what is held already too.
func (b *Budget) SetLimit(limit int64) {
	b.limit.Store(limit)
	b.alert()
}

// Usage is a reading of a Budget.
type Usage struct {
	Used, Limit int64
	Pressure    Pressure
	Ended       uint64 // requests and connections that Reclaim has ended
}

// Read returns the current usage.
func (b *Budget) Read() Usage {
	used := b.used.Load()
	return Usage{Used: used, Limit: b.limit.Load(), Pressure: b.pressureAt(used), Ended: b.ended.Load()}
}

// Pressure returns how full the budget is.
func (b *Budget) Pressure() Pressure { return b.pressureAt(b.used.Load()) }

// RecentPressure is Pressure, but stays Tight for a while after requests were ended. The
// room that this has made is not for the next of their kind.
func (b *Budget) RecentPressure() Pressure {
	p := b.Pressure()
	if at := b.endedAt.Load(); p == Busy && at != nil && time.Since(*at) < aftermath {
		return Tight
	}
	return p
}

// Surging reports whether use is growing by over an eighth of the limit a second. A new
// request holds little until its response arrives, so Pressure is then behind the facts.
func (b *Budget) Surging() bool {
	used, eighth := b.used.Load(), b.limit.Load()/8
	if used < eighth/2 {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	rise := float64(eighth) * min(now.Sub(b.settledAt).Seconds(), 8)
	b.settled, b.settledAt = min(b.settled+int64(rise), used), now
	return used-b.settled > eighth/2
}

func (b *Budget) threshold(p Pressure) int64 { return b.limit.Load() / 8 * eighths[p] }

func (b *Budget) pressureAt(used int64) Pressure {
	p := Ample
	for p < Over && used >= b.threshold(p+1) {
		p++
	}
	return p
}

func (b *Budget) add(n int64) {
	if used := b.used.Add(n); n > 0 && used >= b.threshold(Tight) && b.pressureAt(used) > b.pressureAt(used-n) {
		b.alert()
	}
}

func (b *Budget) alert() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}
