package http2

import (
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
)

// A stream's receive window is the most that it holds when its reader stalls. So it
// starts small, and grows only by as much as the reader has taken.
const (
	defaultWindow  = 1<<16 - 1    // the protocol's, and what a request starts with
	responseWindow = maxFrameSize // what a response starts with

	// A window doubles while its reader keeps running dry. On a short link that ends at
	// nearWindow, or when all windows of the client have grown by nearGrowth together.
	nearWindow = 256 << 10
	nearGrowth = 4 << 20

	// A link is long if the reader waits for a round trip in which it could have taken
	// a whole window at fullRate. Its limits are higher.
	fullRate  = 512 << 20 // bytes a second
	farWindow = 16 << 20
	farGrowth = 32 << 20

	// headStart is the window that a response gets with its request, on a connection
	// where one of the last recentStreams responses was large. That saves it three round
	// trips. A window shrinks back to this while its reader is the slower side.
	headStart     = 128 << 10
	recentStreams = 64
)

// inflow is the window that a stream's peer has.
type inflow struct {
	size int
	used int // bytes received since they were last reported

	// Since the last report:
	freed       int // of used, bytes that are no longer held
	firstWait   time.Time
	longestWait time.Duration // of the reader
}

// room returns how much more the peer may send. One that has yet to apply our settings
// takes the window for the default (RFC 9113, 6.9.3).
func (w *inflow) room() int { return max(w.size, defaultWindow) - w.used }

// noteWait follows a wait of the reader.
func (w *inflow) noteWait(began time.Time) {
	if w.firstWait.IsZero() {
		w.firstWait = began
	}
	w.longestWait = max(w.longestWait, time.Since(began))
}

// heldUpByLink reports whether the reader has spent much of its time in one long wait.
// A sender that is only slow makes many short ones.
func (w *inflow) heldUpByLink() bool {
	return w.longestWait >= time.Duration(max(w.size, nearWindow))*time.Second/fullRate && w.longestWait >= time.Since(w.firstWait)/4
}

// credit gives n bytes of the window back, in reports of half of it or more.
func (s *Stream) credit(n int) {
	if s.freed += n; s.freed >= s.size/2 && !s.gotEnd && s.err == nil {
		s.report(s.nextSize())
	}
}

// nextSize never takes more from the window than has been freed.
func (s *Stream) nextSize() int {
	switch {
	case s.holder.Pressure() >= memory.Tight:
		return max(s.size-s.size/2, s.conn.streamWindow)
	case s.firstWait.IsZero() && len(s.chunks) > 0:
		return max(s.size-s.size/8, min(s.size, headStart))
	case s.heldUpByLink():
		return s.grownTo(min(2*s.size, farWindow), farGrowth)
	}
	return s.grownTo(min(2*s.size, nearWindow), nearGrowth)
}

// grownTo returns the size closest to wanted that keeps the client's growth within limit.
func (s *Stream) grownTo(wanted int, limit int64) int {
	account := s.holder.Account()
	if account == nil {
		return s.size
	}
	return s.size + max(min(wanted-s.size, int(limit-account.Growth.Load())), 0)
}

// report gives the peer back what is freed, and a window of this size.
func (s *Stream) report(size int) {
	if more := s.freed + size - s.size; more > 0 {
		s.conn.sendWords(h2.FrameWindowUpdate, s.id, uint32(more))
	}
	s.resize(size)
	s.inflow = inflow{size: size, used: s.used - s.freed}
}

func (s *Stream) resize(size int) {
	if size != s.size {
		s.holder.Account().Growth.Add(int64(size - s.size))
		s.size = size
	}
}

// expectResponse follows the head of r.
func (s *Stream) expectResponse(r *http1.Request) {
	s.holder = r.Holder
	if s.id-s.conn.largeID < 2*recentStreams && !r.Frugal && !s.bodiless && s.holder.Pressure() == memory.Ample {
		s.report(s.grownTo(headStart, nearGrowth))
	}
}
