package http2

import (
	"encoding/binary"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/memory"
)

// A peer that asks too much of us is slowed first: its connection is not read for a while.
const (
	// pauseTime is one such pause.
	pauseTime = 100 * time.Millisecond

	// While memory is tight, a client may have minStreams requests, and one more for each
	// that it has completed. In a surge, and over the limit, that ends at fewStreams.
	minStreams, fewStreams = 4, 16

	// maxCrowded is how long a client's new streams wait for room, before they are refused.
	// The frames behind them wait too, so in a surge one stream is let through instead.
	maxCrowded = time.Second
)

// pace is the state of that slowing.
type pace struct {
	pause        *time.Timer // resumes the read job; nil unless that is paused
	crowdedSince time.Time   // zero while the newest stream has found room
	refusing     bool        // new streams
	completed    int         // responses, up to maxStreams
}

// mustPause reports whether the frame that b starts with has to wait.
func (c *Conn) mustPause(b []byte) bool {
	switch {
	case c.budgets.overdrawn:
		c.budgets.overdrawn = false
		return true
	case !c.isServer() || c.preface > 0 || len(b) < frameHeaderLen:
		return false
	case c.pending() >= maxBacklog: // the client provokes replies, and takes none
		return true
	case h2.FrameType(b[3]) != h2.FrameHeaders || binary.BigEndian.Uint32(b[5:])&maxStreamID <= c.lastID:
		return false
	}
	return c.holdsNewStream()
}

// holdsNewStream reports whether a client's next stream has to wait. If not, it has
// decided whether that is refused.
func (c *Conn) holdsNewStream() bool {
	crowded, passing := c.crowded()
	if crowded && c.socket.Conn.HungUp() { // nobody awaits the requests that have yet to be read
		c.refusing = true
		return false
	}
	if crowded && c.crowdedSince.IsZero() {
		c.crowdedSince = time.Now()
	}
	if crowded && time.Since(c.crowdedSince) < maxCrowded {
		return true
	}
	if c.refusing = crowded && !passing; !c.refusing {
		c.crowdedSince = noTime
	}
	return false
}

// crowded reports whether the client has too many requests for another, and whether
// that will pass by itself.
func (c *Conn) crowded() (crowded, passing bool) {
	earned := minStreams + c.completed
	if c.owners < min(earned, fewStreams) {
		return false, false
	}
	budget := c.options.Account.Budget
	switch pressure := budget.RecentPressure(); {
	case c.owners >= 2*maxStreams: // a stream that was reset is replaced before its handler can have ended
		return true, false
	case pressure == memory.Over || pressure == memory.Tight && c.owners >= earned:
		return true, false
	}
	return budget.Surging(), true
}

// pauseReading is the read job's last act until the pause is over.
func (c *Conn) pauseReading() {
	// The wait is not the peer's doing, unless the peer leaves our output untaken.
	c.paused, c.blockSince = true, noTime
	if c.heldOut == 0 {
		c.own.Moved()
	}
	c.pause = time.AfterFunc(pauseTime, c.resume)
}

// madeRoom follows the close of a stream, for which a new one may be waiting.
func (c *Conn) madeRoom(completed bool) {
	if completed && c.completed < maxStreams {
		c.completed++
	}
	if c.pause == nil || c.crowdedSince.IsZero() {
		return
	}
	if crowded, _ := c.crowded(); !crowded && c.pause.Stop() {
		c.resume()
	}
}
