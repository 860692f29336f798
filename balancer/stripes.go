package balancer

import (
	"runtime"
	"sync/atomic"
)

// The counters that every request writes to are split into stripes, so that busy
// cores keep off each other's cache lines. A Pick uses the stripe that goes with
// its shard of the recorder, which it leaves when it meets another there.

const (
	maxStripes = 16
	lineWords  = 8 // counters in a cache line
)

// stripeCount is a power of two.
var stripeCount = func() uint {
	n := uint(2)
	for n < min(2*uint(runtime.GOMAXPROCS(0)), maxStripes) {
		n *= 2
	}
	return n
}()

// memberStripe is one stripe of a member's counters.
type memberStripe struct {
	// taken and released count the requests that no load cap governs. One
	// addition thus makes a request both served and in flight.
	taken, released atomic.Int64

	adjusted atomic.Int64 // requests served under a cap, less those unsent
	streams  atomic.Int64 // requests in flight that are Streaming
	_        [lineWords - 4]int64
}

func (s *memberStripe) inFlight() int64 {
	for {
		released := s.released.Load()
		if taken := s.taken.Load(); s.released.Load() == released {
			return taken - released
		}
	}
}

// striped is a counter for each backend of a window.
type striped struct {
	cells  []atomic.Int64
	stride uint
}

func newStriped(backends int) striped {
	stride := uint(backends+lineWords-1) / lineWords * lineWords
	return striped{cells: make([]atomic.Int64, stripeCount*stride), stride: stride}
}

func (s striped) add(stripe uint, backend int, n int64) {
	s.cells[stripe*s.stride+uint(backend)].Add(n)
}

func (s striped) load(backend int) (sum int64) {
	for stripe := range stripeCount {
		sum += s.cells[stripe*s.stride+uint(backend)].Load()
	}
	return sum
}
