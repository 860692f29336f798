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

	// fewStreams is how many requests a client may have while memory is full.
	fewStreams = 16

	// maxCrowded is how long a client's new streams wait for room, before they are refused.
	maxCrowded = time.Second
)

// pace is the state of that slowing.
type pace struct {
	pause        *time.Timer // resumes the read job; nil unless that is paused
	crowdedSince time.Time   // zero while the newest stream has found room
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
	case !c.crowded():
		c.crowdedSince = noTime
		return false
	case c.crowdedSince.IsZero():
		c.crowdedSince = time.Now()
	}
	return time.Since(c.crowdedSince) < maxCrowded
}

// crowded reports whether the client has too many requests for another. A stream that
// was reset is replaced before its handler can have ended, so there can be over maxStreams.
func (c *Conn) crowded() bool {
	return c.owners >= 2*maxStreams || c.owners >= fewStreams && c.options.Account.Pressure() >= memory.Full
}

// pauseReading is the read job's last act until the pause is over.
func (c *Conn) pauseReading() {
	c.paused, c.blockSince = true, noTime // the wait is not the peer's doing
	c.own.Moved()
	c.pause = time.AfterFunc(pauseTime, c.resume)
}

// madeRoom follows the close of a stream, for which a new one may be waiting.
func (c *Conn) madeRoom() {
	if c.pause != nil && !c.crowdedSince.IsZero() && !c.crowded() && c.pause.Stop() {
		c.resume()
	}
}
