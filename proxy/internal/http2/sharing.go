package http2

import (
	"errors"
	"sync/atomic"
	"time"

	h2 "golang.org/x/net/http2"
)

// A connection to a server carries the requests of many clients. This file keeps
// one stream from using up what the server allows the whole connection.

const (
	// Some servers renew the connection's window only as their handlers read. So its
	// last quarter, up to maxReserve, is divided among the streams, and each gets its
	// ration back as the server reads from it. Servers report by the time that half
	// of a window is read, so one that reads everything never leaves only the reserve.
	maxReserve = 256 << 10

	// The reserve has this many rations, each of maxReserve being the least that Go's server
	// reports as read. A body is admitted only if one is left for it.
	rations = 64

	// blockedAfter is how long a server may take over a sign of life, or to renew a window
	// that is down to its reserve, before new streams go elsewhere.
	blockedAfter = 250 * time.Millisecond

	// maxResets is the number of broken streams after which a connection takes no new
	// one. Servers hang up on more, from 200 in Netty, as on a rapid-reset attack.
	maxResets = 100

	// backlogFrom is how much of an unfinished response must be unread for the server
	// to be likely to hold more of it.
	backlogFrom = responseWindow / 2
)

// sharing is a client's account of the connection.
type sharing struct {
	reserve     int       // of sendWindow
	scarceSince time.Time // when sendWindow last fell to the reserve
	claimed     int       // of the rations
	broken      int       // streams that either side has reset
	backlogged  atomic.Int32
}

// share is a stream's part of that account.
type share struct {
	rationed   int // bytes taken from the reserve that the server has not reported read
	claimed    int // the rations which cover those, and at least one while the body lasts
	backlogged bool
}

// Backlogged reports whether a body is waiting for its reader. Node refuses new streams
// while it holds much of a response, and HAProxy reads none behind an unread upload.
func (c *Conn) Backlogged() bool { return c.backlogged.Load() > 0 }

// Scarce reports whether the connection's window is down to its reserve.
func (c *Conn) Scarce() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.scarce()
}

func (c *Conn) scarce() bool { return c.sendWindow <= c.reserve }

// Idle reports whether the connection has no stream, and waits for one.
func (c *Conn) Idle() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.phase == serving && len(c.streams) == 0
}

// Retired reports whether the connection will never take another stream.
func (c *Conn) Retired() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.phase > serving
}

// admits reports whether a new stream would get through.
func (c *Conn) admits(hasBody bool) bool {
	switch {
	case c.phase != serving || c.suspect || c.pending() >= maxBacklog:
		return false
	case len(c.streams) >= min(c.peerStreams, maxStreams), !c.asked.IsZero() && time.Since(c.asked) > blockedAfter:
		return false
	}
	return !hasBody || len(c.streams) == 0 || c.claimed < rations && (!c.scarce() || time.Since(c.scarceSince) <= blockedAfter)
}

// growWindow adds n bytes to the connection's window.
func (c *Conn) growWindow(n int) {
	drawnOn := c.sendWindow < c.reserve
	c.sendWindow += n
	if c.isServer() {
		return
	}
	c.reserve = max(c.reserve, min(c.sendWindow/4, maxReserve))
	if drawnOn && c.sendWindow >= c.reserve {
		for _, s := range c.streams {
			s.rationed = 0
			s.noteShare()
		}
	}
}

// connWindow returns the part of the connection's window that the stream may use. Beyond
// its own rations it may take unclaimed ones, up to an equal part of half of them all.
func (s *Stream) connWindow() int {
	c := s.conn
	if c.isServer() || len(c.streams) <= 1 {
		return c.sendWindow
	}
	allowed := max(s.claimed, min(s.claimed+rations-c.claimed, rations/2/len(c.streams)))
	return min(c.sendWindow, max(c.sendWindow-c.reserve, 0)+max(allowed*c.ration()-s.rationed, 0))
}

func (c *Conn) ration() int { return c.reserve / rations }

// spendWindow takes n bytes from the windows.
func (s *Stream) spendWindow(n int) {
	c := s.conn
	if !c.isServer() && !c.scarce() && c.sendWindow-n <= c.reserve {
		c.scarceSince = time.Now()
	}
	s.sendWindow -= n
	c.sendWindow -= n
	s.rationed += min(n, max(c.reserve-c.sendWindow, 0))
	s.noteShare()
}

// regainWindow follows the stream's WINDOW_UPDATE.
func (s *Stream) regainWindow(n int) {
	s.sendWindow += n
	s.rationed = max(s.rationed-n, 0)
	s.noteShare()
}

// noteShare follows a change of the stream's state, or of what is unread.
func (s *Stream) noteShare() {
	c := s.conn
	if c.isServer() {
		return
	}
	claimed := 0
	if s.rationed > 0 && s.isOpen() {
		claimed = (s.rationed-1)/c.ration() + 1
	} else if !s.sentEnd && s.isOpen() {
		claimed = 1
	}
	c.claimed += claimed - s.claimed
	s.claimed = claimed

	backlogged := s.err == nil && (s.used-s.freed >= backlogFrom && !s.gotEnd || s.sendWindow <= 0 && !s.sentEnd)
	if backlogged == s.backlogged {
		return
	}
	if s.backlogged = backlogged; backlogged {
		c.backlogged.Add(1)
	} else {
		c.backlogged.Add(-1)
	}
}

// countBroken notes that a stream has failed with err.
func (c *Conn) countBroken(err error) {
	if c.isServer() || c.phase != serving || err == error(Reset(0)) { //nolint:errorlint // not wrapped yet
		return
	}
	c.broken++
	if c.broken >= maxResets || Overloaded(err) {
		c.drain()
	}
}

// ErrTrailers is the error of a request whose trailers cannot be sent.
var ErrTrailers = errors.New("the request has unannounced trailers, and shares its connection to the backend")

// Withdraw resets a request with ErrTrailers, unless its response has begun.
func (s *Stream) Withdraw() (done bool) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if done = len(s.heads) == 0; done {
		s.reset(h2.ErrCodeCancel, ErrTrailers)
	}
	return done
}

// admitsTrailers reports whether a stream may send them. grpc-go and nginx answer a
// request's trailers by closing the connection, so no other stream may be on it, now
// or later.
func (c *Conn) admitsTrailers() bool {
	if c.isServer() {
		return true
	}
	if len(c.streams) > 1 {
		return false
	}
	c.drain()
	return true
}
