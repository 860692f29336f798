package http2

import h2 "golang.org/x/net/http2"

// Only the streams' windows hold a sender back. The connection's is renewed as bytes
// arrive, so that no number of stalled streams can starve another.
const (
	connectionWindow = 1 << 30

	// maxLate bounds flow.late.
	maxLate = 32 << 20

	largestWindow = 1<<31 - 1
)

// flow is a connection's flow control (RFC 9113, 5.2).
type flow struct {
	streamWindow int    // that each stream starts with, for the peer's bytes
	largeID      uint32 // the newest stream when one last had half of that in use
	unreported   int    // bytes received since the last WINDOW_UPDATE
	late         int    // bytes that streams still had room for when we reset them

	peerWindow int // that each stream starts with, for our bytes
	sendWindow int // of the connection
}

func newFlow(window int) flow {
	return flow{streamWindow: window, peerWindow: defaultWindow, sendWindow: defaultWindow}
}

func (c *Conn) countReceived(n int) {
	if c.unreported += n; c.unreported >= connectionWindow/2 {
		c.sendWords(h2.FrameWindowUpdate, 0, uint32(c.unreported))
		c.unreported = 0
	}
}

// expectLate allows for the frames that will cross our reset of a stream, whose window
// has this much room.
func (c *Conn) expectLate(room int) {
	c.budgets.earn(idleFrames, maxHeads/2) // heads may be on their way, as well as DATA
	c.late += room
	if c.isServer() { // on a client, maxResets bounds the sum
		c.late = min(c.late, maxLate)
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

func (c *Conn) onWindowUpdate(f *h2.WindowUpdateFrame) error {
	if err := c.budgets.spend(windowUpdates); err != nil {
		return err
	}
	more := int(f.Increment)
	if f.StreamID == 0 {
		if c.sendWindow > largestWindow-more {
			return violation{h2.ErrCodeFlowControl, "the connection's window overflows"}
		}
		c.growWindow(more)
		return nil
	}
	s, err := c.find(f.StreamID)
	switch {
	case s == nil:
		return err
	case s.sendWindow > largestWindow-more:
		return c.streamError(s.id, h2.ErrCodeFlowControl, Malformed("the stream's window overflows"))
	}
	s.regainWindow(more)
	s.joinLine()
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
		s.noteShare()
		s.joinLine()
	}
	return nil
}
