// Package http2 speaks HTTP/2 (RFC 9113) on one connection, as its server or as its
// client. It turns streams into the messages of package http1, and lets through
// only what HTTP/1.1 can say with the same meaning. It does not dial, pool, push or
// prioritise.
//
// A connection has no goroutine. Reading and writing are jobs for its scheduler:
// one reads whatever has arrived and never waits, and one writes what all streams
// have to say. x/net parses the frames and keeps the HPACK tables.
package http2

import (
	"errors"
	"fmt"
	"sync"
	"time"

	h2 "golang.org/x/net/http2"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/sock"
)

const (
	// ALPN names HTTP/2 in a TLS handshake.
	ALPN = "h2"

	// Version is the Protocol of a request that came over HTTP/2.
	Version = "HTTP/2.0"

	// maxStreams bounds the streams that are open on one connection.
	maxStreams = 250

	maxStreamID  = 1<<31 - 1
	maxFrameSize = 16 << 10 // the protocol's default, in both directions
)

// Options holds what both ends of a connection need.
type Options struct {
	// Schedule runs a job soon, best after those that are already waiting. It must
	// not block, and a job that blocks must not hold up the others.
	Schedule func(job func())

	// Recovered is called by a deferred function with the panic of a job, which
	// costs the connection.
	Recovered func(value any)

	// Closed is called once the connection has ended and its streams are closed,
	// with the rule that the peer broke, if any.
	Closed func(violation error)

	// Account counts what a client's connection holds. It is nil for a connection to a
	// server, whose streams count for the Holders of their requests.
	Account *memory.Account

	MaxHeadBytes int

	// Patience is how long the peer may take over its preface, over a head, or to
	// show that it is still there.
	Patience time.Duration

	// IdleTimeout ends a connection that has no streams.
	IdleTimeout time.Duration
}

// phase is how far a connection has got. It only moves forward.
type phase uint8

const (
	greeting phase = iota // the peer's first SETTINGS are awaited
	serving
	warned    // a client has been told to start no more streams
	draining  // there will be no more streams
	lingering // we have said our last, and discard what arrives
	closed
)

// Conn is an HTTP/2 connection. Its methods are safe for concurrent use.
type Conn struct {
	options Options
	socket  sock.Stream
	accept  func() (*Stream, Handler) // nil on a client

	// These are the read job's own.
	in      http1.Reader
	paused  bool // in holds frames that have had to wait
	readJob func()
	resume  func() // schedules readJob

	mu       sync.Mutex
	phase    phase
	err      error // why no stream can go on
	streams  map[uint32]*Stream
	owners   int    // streams that have not been closed, whatever their state
	lastID   uint32 // of the newest stream
	resetID  uint32 // up to here, frames may have crossed a reset of ours
	finalID  uint32 // in our last GOAWAY
	canceled error  // what every Handler is told

	preface     int  // bytes of a client's that are still to come
	settled     bool // the peer has sent its SETTINGS
	greeted     chan struct{}
	peerStreams int    // that the peer allows
	peerHead    uint32 // the size of head that it takes; zero if it has not said

	decoder decoder
	encoder encoder
	budgets budgets
	flow
	sharing
	turns
	output
	clock
	pace
	holding
}

func newConn(socket sock.Stream, o Options, window int) *Conn {
	c := &Conn{options: o, socket: socket, streams: map[uint32]*Stream{}, peerStreams: maxStreams, finalID: maxStreamID}
	c.in.Stream = &c.socket
	c.readJob, c.flushJob = c.read, c.flush
	c.resume = func() { o.Schedule(c.readJob) }
	c.decoder.init(o.MaxHeadBytes)
	c.flow = newFlow(window)
	c.alarm.Init(c.tick)
	_ = socket.Conn.SetDeadline(time.Time{})
	c.own.Bind(o.Account)
	c.stall = o.Patience
	return c
}

// start sends our half of the greeting, and begins to read.
func (c *Conn) start(setting h2.Setting) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sendSettings(setting,
		h2.Setting{ID: h2.SettingInitialWindowSize, Val: uint32(c.streamWindow)},
		h2.Setting{ID: h2.SettingMaxHeaderListSize, Val: uint32(c.options.MaxHeadBytes)})
	c.sendWords(h2.FrameWindowUpdate, 0, connectionWindow-defaultWindow)
	c.heard = time.Now()
	c.idleSince = c.heard
	c.retime()
	c.resume()
}

func (c *Conn) isServer() bool { return c.accept != nil }

// Shutdown ends the connection once its streams have ended.
func (c *Conn) Shutdown() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.phase >= warned:
	case c.isServer():
		// Requests may be on their way. The answer to the ping comes behind
		// them, and only then is the last stream named (RFC 9113, 6.8).
		c.sendWords(h2.FrameGoAway, 0, maxStreamID, uint32(h2.ErrCodeNo))
		c.sendWords(h2.FramePing, 0, 0, 0)
		c.enter(warned)
	default:
		c.drain()
	}
}

func (c *Conn) enter(p phase) {
	if c.phase == greeting && c.greeted != nil {
		close(c.greeted)
	}
	c.phase, c.phaseSince = p, time.Now()
	c.retime()
}

// drain admits no more streams.
func (c *Conn) drain() {
	if c.phase >= draining {
		return
	}
	if c.isServer() {
		c.goAway(h2.ErrCodeNo)
	}
	c.enter(draining)
	c.endIfDrained()
}

func (c *Conn) endIfDrained() {
	if c.phase == draining && len(c.streams) == 0 {
		if !c.isServer() {
			c.goAway(h2.ErrCodeNo)
		}
		c.err = errEnded
		c.linger()
	}
}

func (c *Conn) goAway(code h2.ErrCode) {
	if c.finalID = min(c.finalID, c.lastID); !c.isServer() {
		c.finalID = 0 // a backend starts no stream
	}
	c.sendWords(h2.FrameGoAway, 0, c.finalID, uint32(code))
}

// linger lets the peer read what we have sent. Closing a socket with unread input
// resets it, which can destroy that.
func (c *Conn) linger() {
	c.enter(lingering)
	c.scheduleFlush()
}

var errEnded = errors.New("the connection has ended")

// violation is a breach of the protocol, or of a budget, that ends a connection.
type violation struct {
	code h2.ErrCode
	what string
}

func (v violation) Error() string { return fmt.Sprintf("HTTP/2 %v: %s", v.code, v.what) }

func protocolError(what string) error { return violation{h2.ErrCodeProtocol, what} }

// reject tells the peer what it did, and ends the connection.
func (c *Conn) reject(v violation) {
	if c.phase < lingering {
		c.goAway(v.code)
		c.writtenID = c.lastID // requests that wait for a write will leave ahead of the GOAWAY
		c.failStreams(v)
		c.abandonBlock()
		c.linger()
	}
}

func (c *Conn) failStreams(err error) {
	if c.err == nil {
		c.err = err
	}
	if c.phase < draining {
		c.enter(draining)
	}
	for _, s := range c.streams {
		if !c.isServer() && s.id > c.writtenID {
			s.fail(fmt.Errorf("%w: %w", ErrRefused, err))
		} else {
			s.fail(err)
		}
	}
}

// close ends the connection at once.
func (c *Conn) close(err error) {
	if c.phase == closed {
		return
	}
	c.failStreams(err)
	c.abandonBlock()
	c.enter(closed)
	c.alarm.Stop()
	c.countInput()
	c.countOutput()
	_ = c.socket.Conn.Close()
	c.reportIfOver()
}

func (c *Conn) reportIfOver() {
	if c.phase != closed || c.owners > 0 {
		return
	}
	var broken error
	if errors.As(c.err, new(violation)) {
		broken = c.err
	}
	c.options.Schedule(func() { c.options.Closed(broken) })
}

// recover, deferred by a job, makes a panic cost only this connection.
func (c *Conn) recover() {
	if value := recover(); value != nil {
		c.options.Recovered(value)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.close(fmt.Errorf("panic: %v", value))
	}
}
