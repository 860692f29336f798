package http2

import (
	"errors"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/alarm"
)

const (
	// lastWords is how long a peer gets to answer a warning of shutdown, and to
	// close its side after ours.
	lastWords = time.Second

	// A server that has been silent for checkAfter, or for checkSoon since a request,
	// is asked for a sign of life. The question is an empty SETTINGS frame, which has
	// to be acknowledged, because gRPC servers hang up on frequent pings.
	checkSoon  = time.Second
	checkAfter = 10 * time.Second

	// After Options.Patience without an answer the connection gets no new streams.
	// The server may only be busy, so the open ones are left to their own timeouts,
	// unless giveUpAfter later its host does not answer either.
	giveUpAfter = 30 * time.Second
)

var (
	errSilent = errors.New("the connection has gone silent")
	errSlow   = errors.New("the peer took too long")

	noTime time.Time
)

// clock is what a connection's one deadline depends on. A zero time is none.
type clock struct {
	alarm alarm.Alarm

	phaseSince time.Time // or since the last write, if that is later
	idleSince  time.Time // when the last stream ended
	blockSince time.Time // when a head was first seen to be incomplete
	shutSince  time.Time // when the kernel got our last byte

	// stall is how long a client may leave the end of its responses untaken. Until a
	// stream has ended, its own deadline bounds the wait.
	stall time.Duration

	// On a client:
	heard          time.Time // the last input
	awaiting       time.Time // the first request since then
	asked          time.Time // for a sign of life
	suspect        bool      // and got none
	unacknowledged int       // such questions
}

func (c *Conn) noteInput() {
	if !c.isServer() {
		c.heard, c.awaiting, c.asked, c.suspect = time.Now(), noTime, noTime, false
	}
}

func (c *Conn) expectAnswer() {
	if c.awaiting.IsZero() {
		c.awaiting = time.Now()
		c.retime()
	}
}

// timeBlock starts the clock for a head that lacks frames, or a client's that lacks
// the rest of its first.
func (c *Conn) timeBlock(partial []byte) {
	begun := c.decoder.id != 0 || c.isServer() && len(partial) > 3 && h2.FrameType(partial[3]) == h2.FrameHeaders
	if begun && c.blockSince.IsZero() {
		c.blockSince = time.Now()
		c.retime()
	}
}

func (c *Conn) fellIdle() {
	if c.err == nil {
		c.idleSince = time.Now()
		c.endIfDrained()
		c.retime()
	}
}

// retime is needed only when the deadline may have come closer. One that has moved
// away is found by tick.
func (c *Conn) retime() {
	if c.phase != closed {
		when, _ := c.due()
		c.alarm.Set(when)
	}
}

func (c *Conn) tick() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if when, act := c.due(); c.phase != closed && act != nil && !time.Now().Before(when) {
		act(c)
	}
	c.retime()
}

// due returns the next deadline, and what to do at it.
func (c *Conn) due() (when time.Time, act func(*Conn)) {
	consider := func(since time.Time, wait time.Duration, then func(*Conn)) {
		if t := since.Add(wait); act == nil || t.Before(when) {
			when, act = t, then
		}
	}
	patience := c.options.Patience
	switch {
	case c.shut:
		return c.phaseSince.Add(lastWords), (*Conn).hangUp
	case c.phase == lingering && errors.Is(c.err, errEnded):
		return c.phaseSince.Add(c.stall), (*Conn).expire
	case c.phase == lingering:
		return c.phaseSince.Add(patience), (*Conn).expire
	case c.phase == greeting:
		return c.idleSince.Add(patience), (*Conn).expire
	case c.phase == warned:
		consider(c.phaseSince, lastWords, (*Conn).drain)
	case len(c.streams) == 0:
		consider(c.idleSince, c.options.IdleTimeout, (*Conn).drain)
	}
	if !c.blockSince.IsZero() {
		consider(c.blockSince, patience, (*Conn).rejectSlowHead)
	}
	switch {
	case c.isServer():
	case c.suspect:
		consider(c.asked, patience+giveUpAfter, (*Conn).giveUp)
	case !c.asked.IsZero():
		consider(c.asked, patience, (*Conn).setAside)
	case !c.awaiting.IsZero():
		consider(c.awaiting, checkSoon, (*Conn).ask)
	default:
		consider(c.heard, checkAfter, (*Conn).ask)
	}
	return when, act
}

func (c *Conn) expire() { c.close(errSlow) }

// hangUp waits for the end of the last response to leave the kernel. A client reports
// its window as it reads, and a closed socket would answer that with a reset.
func (c *Conn) hangUp() {
	if c.isServer() && errors.Is(c.err, errEnded) && time.Since(c.shutSince) < c.stall && c.socket.Conn.Unsent() {
		c.phaseSince = time.Now()
		return
	}
	c.expire()
}

func (c *Conn) giveUp() {
	if len(c.streams) == 0 || c.socket.Conn.Unreachable() {
		c.close(errSilent)
	}
	c.asked = time.Now()
}

func (c *Conn) rejectSlowHead() {
	c.reject(violation{h2.ErrCodeEnhanceYourCalm, "a head took too long"})
}

func (c *Conn) ask() {
	c.asked = time.Now()
	c.unacknowledged++
	c.sendSettings()
}

// setAside also gives up the requests that can as well be sent on another connection.
func (c *Conn) setAside() {
	c.suspect = true
	for _, s := range c.streams {
		if s.movable && len(s.heads) == 0 {
			s.reset(h2.ErrCodeCancel, errSilent)
		}
	}
}
