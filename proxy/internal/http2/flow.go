package http2

import (
	"os"

	h2 "golang.org/x/net/http2"
)

// Only the streams' windows hold a sender back. The connection's is renewed as bytes
// arrive, so that no number of stalled streams can starve another.
const (
	defaultWindow    = 1<<16 - 1 // the protocol's, and what a request starts with
	responseWindow   = 128 << 10
	connectionWindow = 1 << 30

	// A window doubles while its reader keeps running dry, up to maxWindow, and as
	// long as the connection's windows have grown by at most maxGrowth together.
	maxWindow = 1 << 20
	maxGrowth = 4 << 20

	// maxLate bounds flow.late.
	maxLate = 32 << 20

	largestWindow = 1<<31 - 1
)

// flow is a connection's flow control (RFC 9113, 5.2).
type flow struct {
	streamWindow int // that each stream starts with, for the peer's bytes
	spareWindow  int // of maxGrowth
	unreported   int // bytes received since the last WINDOW_UPDATE
	late         int // bytes that streams still had room for when we reset them

	peerWindow int  // that each stream starts with, for our bytes
	sendWindow int  // of the connection
	blocked    bool // some stream waits for sendWindow, or for a write
}

func newFlow(window int) flow {
	return flow{streamWindow: window, spareWindow: maxGrowth, peerWindow: defaultWindow, sendWindow: defaultWindow}
}

// inflow is the window that a stream's peer has.
type inflow struct {
	size    int
	used    int  // bytes received since they were last reported
	freed   int  // those of them that are no longer held
	starved bool // the reader has had to wait since the last report
}

func (c *Conn) countReceived(n int) {
	if c.unreported += n; c.unreported >= connectionWindow/2 {
		c.sendWords(h2.FrameWindowUpdate, 0, uint32(c.unreported))
		c.unreported = 0
	}
}

// dropLate takes a DATA frame that has crossed a reset of ours. A window's worth may
// have been on its way, in frames of any size.
func (c *Conn) dropLate(size int) error {
	if size == 0 || size > c.late {
		return c.budgets.spend(idleFrames)
	}
	c.late -= size
	return nil
}

// credit gives n bytes of the window back, in reports of half of it or more.
func (s *Stream) credit(n int) {
	if s.freed += n; s.freed < s.size/2 || s.gotEnd || s.err != nil {
		return
	}
	c, growth := s.conn, 0
	if s.starved {
		growth = min(s.size, maxWindow-s.size, c.spareWindow)
	}
	c.spareWindow -= growth
	c.sendWords(h2.FrameWindowUpdate, s.id, uint32(s.freed+growth))
	s.inflow = inflow{size: s.size + growth, used: s.used - s.freed}
}

// awaitRoom returns once the stream may add a frame to the output: DATA, if data is set.
func (s *Stream) awaitRoom(data bool) error {
	c := s.conn
	for {
		shared := c.pending() >= maxPending || data && s.connWindow() <= 0
		switch {
		case s.err != nil:
			return s.err
		case !shared && (!data || s.sendWindow > 0):
			return nil
		}
		c.blocked = c.blocked || shared
		if !s.wait(s.writeBy) {
			return os.ErrDeadlineExceeded
		}
	}
}

func (c *Conn) wakeAll() {
	c.blocked = false
	for _, s := range c.streams {
		s.changed.Broadcast()
	}
}

func (c *Conn) onWindowUpdate(f *h2.WindowUpdateFrame) error {
	if err := c.budgets.spend(windowUpdates); err != nil {
		return err
	}
	more := int(f.Increment)
	if f.StreamID == 0 {
		if c.sendWindow > largestWindow-more {
			return violation{h2.ErrCodeFlowControl, "the connection's window overflows"}
		}
		c.sendWindow += more
		c.sizeReserve()
		if c.blocked {
			c.wakeAll()
		}
		return nil
	}
	s, err := c.find(f.StreamID)
	switch {
	case s == nil:
		return err
	case s.sendWindow > largestWindow-more:
		return c.streamError(s.id, h2.ErrCodeFlowControl, Malformed("the stream's window overflows"))
	}
	s.sendWindow += more
	s.rationed = max(s.rationed-more, 0)
	s.changed.Broadcast()
	return nil
}

// setPeerWindow moves every stream's window, perhaps below zero (RFC 9113, 6.9.2).
func (c *Conn) setPeerWindow(window int) error {
	change := window - c.peerWindow
	if c.peerWindow = window; change == 0 {
		return nil
	}
	for _, s := range c.streams {
		if change > 0 && s.sendWindow > largestWindow-change {
			return violation{h2.ErrCodeFlowControl, "a stream's window overflows"}
		}
		s.sendWindow += change
	}
	c.wakeAll()
	return nil
}
