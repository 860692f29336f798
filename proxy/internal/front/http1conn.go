package front

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net/http"
	"os"
	"sync"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/sock"
)

const (
	// h2Preface starts a connection that speaks HTTP/2 (RFC 9113, 3.4).
	h2Preface = "PRI * HTTP/2.0\r\n\r\n"

	// closeGrace is how long a connection must have been idle for a shutdown
	// to close it: a busy client's next request may already be on its way.
	closeGrace = 250 * time.Millisecond

	// Closing a socket with unread input resets it, which can destroy the
	// response. So the input is drained first, within these limits.
	lingerStall = 2 * time.Second
	lingerTotal = 30 * time.Second

	// Input that arrives after the close does the same. So a connection stays open
	// until its client has received every complete response, within these limits.
	deliveryStall = 30 * time.Second
	deliveryTotal = 5 * time.Minute

	// firstFlight is so little that any new connection sends it at once.
	firstFlight = 4 << 10
)

var (
	errSlowHead  = errors.New("the request head took too long")
	errPlainHTTP = errors.New("plain HTTP was sent to a TLS port; use https://")
)

// http1Conn is a client connection that speaks HTTP/1. It is parked between
// requests and while a backend thinks, and belongs to one worker otherwise.
type http1Conn struct {
	server  *Server
	conn    *connection
	x       *http1Exchange // nil between requests
	resume  func()
	workers *workerPool
	stage   stage
	stall   time.Duration // that the client may take over the rest of its response
	whole   int64         // bytes written up to the end of the last complete response

	idleSince  time.Time // of the last response, or of the connection
	headSince  time.Time // when the next head was first seen to be incomplete
	h2c        bool      // the first head may be HTTP/2's preface
	wantsClose bool      // the client has said that this request is its last
	served     bool      // there has been a request
	closing    bool      // there will be no more
	ending     ending

	holder memory.Holder
	heldIn memory.Gauge
	caller forward.Caller
	http1.Wire
}

// ending is a way to close a client connection.
type ending uint8

const (
	endClean  ending = iota // the client has nothing more to say
	endLinger               // it may still be sending
	endAbort                // its response is cut short
)

func (s *Server) startHTTP1(conn *connection, stream sock.Stream, h2c bool) {
	s.newHTTP1(conn, stream, h2c).resume()
}

func (s *Server) newHTTP1(conn *connection, stream sock.Stream, h2c bool) *http1Conn {
	c := &http1Conn{server: s, conn: conn, idleSince: time.Now(), h2c: h2c}
	c.Init(stream)
	conn.account.Budget = s.memory
	c.holder.Bind(&conn.account)
	c.caller.Init(c, &c.holder)
	c.caller.Bind(&conn.peer, conn.serial, conn)
	conn.caller.Store(&c.caller)
	c.workers = s.workers.of(conn)
	c.resume = func() { c.workers.dispatch(c) }
	stream.Conn.Deprioritize()
	stream.Conn.OnHangup(c.caller.Hangup)
	conn.holdFor(c)
	conn.onShutdown(stream.Conn.Nudge, c.caller.CutShort)
	return c
}

// spokePlainHTTP reports whether a TLS handshake failed because the client began
// with what looks like a method.
func spokePlainHTTP(err error) bool {
	record, ok := errors.AsType[tls.RecordHeaderError](err)
	method, _, _ := bytes.Cut(record.RecordHeader[:], []byte(" "))
	return ok && record.Conn != nil && http1.IsToken(method) && string(method) != "PROXY"
}

// refuseAll starts the connection only to answer that it cannot be served.
func (c *http1Conn) refuseAll(f fault.Fault) {
	_ = c.Stream.Conn.SetDeadline(time.Time{})
	c.refuse(f)
	c.resume()
}

func (c *http1Conn) run(w *worker) { w.client = c }

// advance completes the exchange that has begun, if any, and then consumes and
// returns the next request's head. Without one, it has yielded, parked, closed or
// handed over the connection, which the caller must then leave alone.
func (c *http1Conn) advance(spare *[]http1.Field) []byte {
	for reads := 0; ; reads++ {
		if c.x != nil {
			if !c.workers.awaitResponse(c, &c.x.Exchange, &c.stage, &c.resume) {
				return nil
			}
			if c.complete(spare); c.Out.Pending() && c.workers.yield(c) {
				return nil
			}
		}
		if c.Out.Pending() {
			c.sendHeld()
		}
		if c.ending != endAbort {
			c.whole = c.Stream.Conn.Written()
		}
		if c.closing {
			c.close()
			return nil
		}
		limits := &c.server.current.Load().Limits
		head, err := c.In.PeekHead(limits.MaxHeadBytes)
		switch {
		case err != nil:
			c.refuse(headFault(http1.Oversized(c.In.Buffered()[:limits.MaxHeadBytes])))
		case head == nil:
			if c.readOrPark(limits, reads > 0) {
				return nil
			}
		case c.h2c && !c.served && meansHTTP2(head):
			c.Stream.Conn.Unread(c.In.Buffered())
			c.In.Consume(len(c.In.Buffered()))
			c.In.Release()
			c.countInput()
			c.server.startHTTP2(c.conn, c.Stream)
			return nil
		case reads > 0 && c.workers.yield(c):
			return nil
		default:
			c.In.Consume(len(head))
			c.headSince = time.Time{}
			return head
		}
	}
}

// meansHTTP2 reports whether a connection's first head is HTTP/2's preface, or names
// no version of HTTP, which makes it a faulty preface (RFC 9113, 3.4).
func meansHTTP2(head []byte) bool {
	return string(head) == h2Preface || !bytes.Contains(head, []byte("HTTP/"))
}

// readOrPark buffers more of a head, or parks, or decides to close.
func (c *http1Conn) readOrPark(limits *Limits, again bool) (parked bool) {
	partial := len(c.In.Buffered()) > 0
	if partial && c.headSince.IsZero() {
		c.headSince = time.Now()
	}
	deadline := c.headDeadline(limits)
	c.setReadDeadline(deadline)

	var err error
	if again && time.Now().After(deadline) {
		err = os.ErrDeadlineExceeded // a client that never pauses is never parked
	} else if err = c.In.TryFill(); sock.WouldBlock(err) {
		if c.server.closing.Load() {
			// The read may have used up the nudge of a shutdown that has just begun.
			c.setReadDeadline(c.headDeadline(limits))
		}
		c.countInput()
		if parked, err = c.Stream.Conn.Park(&c.resume); parked {
			return true
		}
	}
	if partial && sock.DeadlinePassed(err) {
		c.refuse(fault.HeadTimeout.Because(errSlowHead))
	}
	c.closing = err != nil
	return false
}

func (c *http1Conn) headDeadline(limits *Limits) time.Time {
	switch {
	case !c.headSince.IsZero():
		return c.headSince.Add(limits.HeadTimeout)
	case c.server.closing.Load():
		return c.idleSince.Add(max(closeGrace, time.Duration(c.server.grace.Load())))
	case !c.served:
		return c.idleSince.Add(limits.HeadTimeout)
	}
	return c.idleSince.Add(limits.IdleTimeout)
}

func (c *http1Conn) setReadDeadline(t time.Time) {
	_ = c.Stream.Conn.SetReadDeadline(t)
	if c.Stream.TLS != nil {
		c.AllowWriting(t) // a read may have to answer a key update
	}
}

// http1Exchange is an exchange with room for the bytes of its request's head.
type http1Exchange struct {
	forward.Exchange
	head []byte
}

var exchanges = sync.Pool{New: func() any { return new(http1Exchange) }}

func (c *http1Conn) newExchange() {
	c.x = exchanges.Get().(*http1Exchange)
	c.x.Request = http1.Request{Protocol: http1.Version11, Fields: c.x.Request.Fields[:0]}
}

func (c *http1Conn) begin(refusal fault.Fault) {
	c.stage = begun
	c.countInput()
	c.x.Begin(c.server.current.Load().Forward, &c.caller, refusal)
}

// refuse begins the answer to a head that cannot be read.
func (c *http1Conn) refuse(f fault.Fault) {
	c.closing = true
	c.newExchange()
	c.begin(f)
}

// complete ends the exchange, and decides what becomes of the connection.
func (c *http1Conn) complete(spare *[]http1.Field) {
	outcome := c.x.Complete(spare)
	c.idleSince, c.stall = outcome.End, outcome.Stall
	switch {
	case outcome.Aborted && outcome.Status == http.StatusSwitchingProtocols:
		c.closing, c.ending = true, endAbort
		c.whole = c.Stream.Conn.Written() // any of it may end a message
	case outcome.Aborted:
		c.closing, c.ending = true, endAbort
	case outcome.Status == http.StatusSwitchingProtocols:
		c.closing = true
	case c.wantsClose && outcome.BodyTaken && len(c.In.Buffered()) == 0:
	case c.closing || outcome.Interrupted || !outcome.BodyTaken:
		c.closing, c.ending = true, endLinger
	case outcome.Failed:
		c.AllowWriting(time.Time{})
	}
	exchanges.Put(c.x)
	c.x = nil
}

// sendHeld writes a short response, which its exchange has left behind.
func (c *http1Conn) sendHeld() {
	if c.ending == endAbort {
		return
	}
	socket := c.Stream.Conn
	socket.SetWriteStall(c.stall)
	if c.Out.Flush() != nil {
		c.closing, c.ending = true, endAbort
	}
	socket.SetWriteStall(0)
}

func (c *http1Conn) Inform(head *http1.Response) error {
	if c.x.Request.Protocol == http1.Version10 {
		return nil // RFC 9110, 15.2
	}
	c.Out.StatusLine(head.Status, head.Reason)
	c.Out.Fields(head.Fields)
	c.Out.EndHead(http1.UntilClose)
	return c.Out.Flush()
}

func (c *http1Conn) Respond(head *http1.Response, hasBody bool) http1.Sink {
	old := c.x.Request.Protocol == http1.Version10
	length := head.Length
	switch {
	case length >= 0:
	case hasBody && !old:
		length = http1.Chunked
	case hasBody:
		length, c.closing = http1.UntilClose, true
		c.Stream.Conn.SetResetOnClose(true) // nothing else could show that it was cut short
	default:
		length = http1.UntilClose
	}
	if hasBody {
		c.expectBody(length)
	}
	if !c.x.InStep() || c.server.closing.Load() {
		c.closing = true
	}

	c.Out.StatusLine(head.Status, head.Reason)
	c.Out.Fields(head.Fields)
	if c.closing {
		c.Out.Line("Connection: close", nil)
	} else if old {
		c.Out.Line("Connection: keep-alive", nil)
	}
	c.Out.EndHead(length)
	c.Out.Hold()
	return &c.Out
}

func (c *http1Conn) StopReading()                 { _ = c.Stream.Conn.SetReadDeadline(sock.Past) }
func (c *http1Conn) ResumeReading()               { _ = c.Stream.Conn.SetReadDeadline(time.Time{}) }
func (c *http1Conn) AllowWriting(until time.Time) { _ = c.Stream.Conn.SetWriteDeadline(until) }

// close ends the connection in the way that its last response calls for.
func (c *http1Conn) close() {
	defer c.server.release(c.conn)
	c.caller.Close()
	c.heldIn.Set(&c.holder, 0)
	c.Out.Discard()
	socket := c.Stream.Conn
	if c.ending != endAbort {
		socket.SetResetOnClose(false)
	}
	switch {
	case c.ending == endClean && (c.whole <= firstFlight || !socket.Unsent()):
		if c.Stream.TLS != nil {
			_ = c.Stream.TLS.CloseWrite()
		}
		return
	case c.ending == endClean:
		_ = c.Stream.CloseWrite()
	case c.ending == endLinger:
		if c.Stream.CloseWrite() == nil {
			c.linger()
		}
	case c.whole == 0:
		return
	case !socket.ResetsOnClose():
		// The framing shows the break, and so does the lack of TLS's closing alert.
		if socket.CloseWrite() == nil {
			c.linger()
		}
	}
	socket.AwaitDelivery(c.whole, deliveryStall, deliveryTotal)
}

// linger drains the input until the client closes too, or falls silent.
func (c *http1Conn) linger() {
	for limit := time.Now().Add(lingerTotal); time.Now().Before(limit); {
		c.In.Consume(len(c.In.Buffered()))
		_ = c.Stream.Conn.SetReadDeadline(time.Now().Add(lingerStall))
		if c.In.Fill() != nil {
			return
		}
	}
}
