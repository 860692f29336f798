package proxy

import (
	"errors"
	"net/http"
	"os"
	"sync"
	"time"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

const (
	http10 = "HTTP/1.0"
	http11 = "HTTP/1.1"

	// h2Preface starts a connection that speaks HTTP/2 (RFC 9113, 3.4).
	h2Preface = "PRI * HTTP/2.0\r\n\r\n"

	// closeGrace is how long a connection must have been idle for a shutdown
	// to close it: a busy client's next request may already be on its way.
	closeGrace = 250 * time.Millisecond

	// Closing a socket with unread input resets it, which can destroy the
	// response. So the input is drained first, within these limits.
	lingerStall = 2 * time.Second
	lingerTotal = 30 * time.Second
)

var (
	errMalformed = errors.New("malformed request head")
	errSlowHead  = errors.New("the request head took too long")
)

// client1 is a client connection that speaks HTTP/1. It is parked between
// requests and while a backend thinks, and belongs to one worker otherwise.
type client1 struct {
	server *Server
	conn   *connection
	x      *exchange // nil between requests
	resume func()

	idleSince  time.Time // of the last response, or of the connection
	headSince  time.Time // when the next head was first seen to be incomplete
	h2c        bool      // the first head may be HTTP/2's preface
	wantsClose bool      // the client has said that this request is its last
	served     bool      // there has been a request
	closing    bool      // there will be no more
	unframed   bool      // only the end of the connection ends the response
	ending     ending

	watch watchdog
	wire
}

// ending is a way to close a client connection.
type ending uint8

const (
	endClean  ending = iota // the client has nothing more to say
	endLinger               // it may still be sending
	endAbort                // its response is cut short, as the framing shows
	endReset                // as only a reset can show
)

func (s *Server) startHTTP1(conn *connection, stream sock.Stream, h2c bool) {
	c := &client1{server: s, conn: conn, idleSince: time.Now(), h2c: h2c}
	c.init(stream)
	c.watch.init(c)
	workers := s.workers.of(&conn.peer)
	c.resume = func() { workers.dispatch(c) }
	stream.Conn.Deprioritize()
	stream.Conn.OnHangup(c.watch.hangup)
	conn.onShutdown(stream.Conn.Nudge, c.watch.cutShort)
	c.resume()
}

// advance completes the exchange that has begun, if any, and then consumes and
// returns the next request's head. Without one, it has parked, closed or handed
// over the connection, which the caller must then leave alone.
func (c *client1) advance(spare *[]http1.Field) []byte {
	for reads := 0; ; reads++ {
		if c.x != nil {
			if c.x.park(&c.resume) {
				return nil
			}
			c.complete(spare)
		}
		if c.closing {
			c.close()
			return nil
		}
		limits := &c.server.current.Load().limits
		head, err := c.in.PeekHead(limits.MaxHeadBytes)
		switch {
		case err != nil:
			c.refuse(fault{headTooLarge, err})
		case head == nil:
			if c.readOrPark(limits, reads > 0) {
				return nil
			}
		case c.h2c && !c.served && string(head) == h2Preface:
			c.stream.Conn.Unread(c.in.Buffered())
			go c.server.serveHTTP2(c.conn, c.stream)
			return nil
		default:
			if err := http1.CheckLineEnds(head); err != nil {
				c.refuse(fault{badRequest, err})
				break
			}
			c.in.Consume(len(head))
			c.headSince = time.Time{}
			return head
		}
	}
}

// readOrPark buffers more of a head, or parks, or decides to close.
func (c *client1) readOrPark(limits *Limits, again bool) (parked bool) {
	partial := len(c.in.Buffered()) > 0
	if partial && c.headSince.IsZero() {
		c.headSince = time.Now()
	}
	deadline := c.headDeadline(limits)
	c.setReadDeadline(deadline)

	var err error
	if again && time.Now().After(deadline) {
		err = os.ErrDeadlineExceeded // a client that never pauses is never parked
	} else if err = c.in.TryFill(); sock.WouldBlock(err) {
		if c.server.closing.Load() {
			// The read may have used up the nudge of a shutdown that has just begun.
			c.setReadDeadline(c.headDeadline(limits))
		}
		if parked, err = c.stream.Conn.Park(&c.resume); parked {
			return true
		}
	}
	if partial && sock.DeadlinePassed(err) {
		c.refuse(fault{headTimeout, errSlowHead})
	}
	c.closing = err != nil
	return false
}

func (c *client1) headDeadline(limits *Limits) time.Time {
	switch {
	case !c.headSince.IsZero():
		return c.headSince.Add(limits.HeadTimeout)
	case c.server.closing.Load():
		return c.idleSince.Add(closeGrace)
	case !c.served:
		return c.idleSince.Add(limits.HeadTimeout)
	}
	return c.idleSince.Add(limits.IdleTimeout)
}

func (c *client1) setReadDeadline(t time.Time) {
	_ = c.stream.Conn.SetReadDeadline(t)
	if c.stream.TLS != nil {
		c.allowWriting(t) // a read may have to answer a key update
	}
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

func (c *client1) newExchange() *exchange {
	x := exchanges.Get().(*exchange)
	x.server, x.client, x.peer, x.watch = c.server, c, &c.conn.peer, &c.watch
	x.req = request{protocol: http11, fields: x.req.fields[:0]}
	c.x = x
	return x
}

// refuse begins the answer to a head that cannot be read.
func (c *client1) refuse(f fault) {
	c.closing = true
	c.newExchange().begin(f)
}

// complete ends the exchange, and decides what becomes of the connection. The
// response's fields go in the worker's spare list, which is in the cache.
func (c *client1) complete(spare *[]http1.Field) {
	x := c.x
	x.resp.Fields = *spare
	x.complete()
	*spare, x.resp.Fields = x.resp.Fields, nil

	c.idleSince = x.end
	switch {
	case x.aborted && c.unframed:
		c.closing, c.ending = true, endReset
	case x.aborted:
		c.closing, c.ending = true, endAbort
	case x.status == http.StatusSwitchingProtocols:
		c.closing = true
	case c.wantsClose && c.bodyTaken() && len(c.in.Buffered()) == 0:
	case c.closing || c.watch.fault().failed():
		c.closing, c.ending = true, endLinger
	case x.fault.failed():
		c.allowWriting(time.Time{})
	}
	c.x = nil
	exchanges.Put(x)
}

func (c *client1) inform(head *http1.Response) error {
	if c.x.req.protocol == http10 {
		return nil // RFC 9110, 15.2
	}
	c.out.StatusLine(head.Status, head.Reason)
	c.out.Fields(head.Fields)
	c.out.EndHead(http1.UntilClose)
	return c.out.Flush()
}

func (c *client1) respond(head *http1.Response, hasBody bool) sink {
	old := c.x.req.protocol == http10
	length := head.Length
	switch {
	case length >= 0:
	case hasBody && !old:
		length = http1.Chunked
	default:
		length, c.unframed = http1.UntilClose, hasBody
	}
	if c.unframed || !c.bodyTaken() || c.server.closing.Load() || c.x.fault.failed() && c.faultEndsConnection() {
		c.closing = true
	}

	c.out.StatusLine(head.Status, head.Reason)
	c.out.Fields(head.Fields)
	if c.closing {
		c.out.Line("Connection: close", nil)
	} else if old {
		c.out.Line("Connection: keep-alive", nil)
	}
	c.out.EndHead(length)
	return &c.out
}

// faultEndsConnection reports whether the bytes that follow cannot be trusted to
// be a request, or the watchdog has interrupted the connection.
func (c *client1) faultEndsConnection() bool {
	return c.x.fault.reason == badRequest || c.x.fault.reason == badMethod || c.watch.fault().failed()
}

// bodyTaken reports whether the next byte from the client starts a request.
func (c *client1) bodyTaken() bool {
	return c.x.req.stream == nil || c.x.upload != nil && c.x.upload.taken.Load()
}

func (c *client1) stopReading()                 { _ = c.stream.Conn.SetReadDeadline(sock.Past) }
func (c *client1) stopWriting()                 { c.allowWriting(sock.Past) }
func (c *client1) allowWriting(until time.Time) { _ = c.stream.Conn.SetWriteDeadline(until) }

// close ends the connection in the way that its last response calls for.
func (c *client1) close() {
	defer c.server.release(c.conn)
	c.watch.alarm.Stop()
	c.out.Discard()
	switch c.ending {
	case endClean:
		if c.stream.TLS != nil {
			_ = c.stream.TLS.CloseWrite()
		}
	case endLinger:
		c.linger()
	case endAbort:
	case endReset:
		_ = c.stream.Conn.Reset()
	}
}

func (c *client1) linger() {
	if c.stream.CloseWrite() != nil {
		return
	}
	for limit := time.Now().Add(lingerTotal); time.Now().Before(limit); {
		c.in.Consume(len(c.in.Buffered()))
		_ = c.stream.Conn.SetReadDeadline(time.Now().Add(lingerStall))
		if c.in.Fill() != nil {
			return
		}
	}
}
