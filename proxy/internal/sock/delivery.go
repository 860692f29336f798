package sock

import "time"

// The kernel has no event for an acknowledgement, so AwaitDelivery asks at intervals
// that double between these bounds.
const (
	minDeliveryPoll = time.Millisecond
	maxDeliveryPoll = 250 * time.Millisecond
)

// Written returns the number of bytes that the kernel has taken to send.
func (c *Conn) Written() int64 { return c.written.Load() }

// AwaitDelivery waits until the peer has acknowledged the first n bytes written, or
// never will. Until then a reset would destroy some of them, and so would Close if the
// peer has sent, or goes on to send, anything that is not read.
//
// It gives up when the peer has taken nothing for stall, and after total. Meanwhile it
// is the connection's reader, and discards what arrives.
func (c *Conn) AwaitDelivery(n int64, stall, total time.Duration) {
	owed := func() int64 { return c.unacknowledged() - (c.Written() - n) }
	left := owed()
	if left <= 0 {
		return
	}
	began, discarded := time.Now(), make([]byte, 4<<10)
	progressed := began
	for pause := minDeliveryPoll; left > 0 && time.Since(progressed) < stall && time.Since(began) < total; pause = min(2*pause, maxDeliveryPoll) {
		c.discardUntil(time.Now().Add(pause), discarded)
		if now := owed(); now < left {
			left, progressed = now, time.Now()
		}
	}
}

func (c *Conn) discardUntil(t time.Time, room []byte) {
	_ = c.SetReadDeadline(t)
	for time.Now().Before(t) {
		if _, err := c.Read(room); err != nil {
			time.Sleep(time.Until(t)) // a peer that has ended its stream may still be reading
		}
	}
}
