package proxy

import (
	"bytes"
	"errors"
	"net/http"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

const (
	http10 = "HTTP/1.0"
	http11 = "HTTP/1.1"

	// h2Preface starts a connection that speaks HTTP/2 (RFC 9113, 3.4).
	h2Preface = "PRI * HTTP/2.0\r\n\r\n"

	// parkAfter is how long an idle connection keeps fasthttp's buffers.
	parkAfter = time.Second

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
	errVersion   = errors.New("only HTTP/1.0 and HTTP/1.1 are spoken here")
	errSlowHead  = errors.New("the request head took too long")
)

// client1 is a client connection that speaks HTTP/1.
type client1 struct {
	wire
	server *Server

	head      []byte    // the next request's, at the front of the buffer
	fed       bool      // fasthttp has a head that it has not yet handed back
	idleSince time.Time // of the last response, or of the connection
	served    bool      // there has been a request
	closing   bool      // there will be no more
	unframed  bool      // only the end of the connection ends the response
	ending    ending

	x exchange
}

// ending is a way to close a client connection.
type ending uint8

const (
	endClean  ending = iota // the client has nothing more to say
	endLinger               // it may still be sending
	endAbort                // its response is cut short, as the framing shows
	endReset                // as only a reset can show
)

// serveHTTP1 serves requests until the connection is to be closed. With h2c,
// it returns true instead, and consumes nothing, if the client speaks HTTP/2.
func (s *Server) serveHTTP1(conn *connection, stream sock.Stream, h2c bool) (isHTTP2 bool) {
	c := &client1{server: s, idleSince: time.Now()}
	c.init(stream)
	c.x.init(s, c, &conn.peer)
	defer c.x.watch.alarm.Stop()
	stream.Conn.OnHangup(c.x.watch.hangup)
	conn.onShutdown(stream.Conn.Nudge, func() { c.x.watch.stop(fault{shutDown, errShutDown}) })

	feed := &headFeed{stream.Conn, c}
	for c.awaitHead(false) {
		if h2c && !c.served && string(c.head) == h2Preface {
			stream.Conn.Unread(c.in.Buffered())
			return true
		}
		// This returns when the connection closes or parks; feed knows which.
		_ = s.http1.ServeConn(feed)
		if c.fed {
			c.refuse(fault{badRequest, errMalformed})
		}
		// A parked connection holds on to no buffer and no old snapshot.
		c.x.req, c.x.resp, c.x.scratch, c.x.progress = request{}, http1.Response{}, nil, progress{}
	}
	c.close()
	return false
}

// handle serves the request whose head fasthttp has parsed.
func (c *client1) handle(h *fasthttp.RequestHeader) {
	c.fed, c.served, c.closing = false, true, h.ConnectionClose()
	c.x.req = request{method: h.Method(), target: h.RequestURI(), host: h.Host(), protocol: http11, fields: c.x.req.fields[:0]}
	c.setReadDeadline(time.Time{})
	c.serve(c.readRequest(h))
}

// serve runs the exchange, and decides what becomes of the connection.
func (c *client1) serve(refusal fault) {
	askedToClose := c.closing && !refusal.failed()
	c.closing = c.closing || refusal.failed()
	c.x.serve(refusal)

	c.idleSince = c.x.end
	switch {
	case c.x.aborted && c.unframed:
		c.closing, c.ending = true, endReset
	case c.x.aborted:
		c.closing, c.ending = true, endAbort
	case c.x.status == http.StatusSwitchingProtocols:
		c.closing = true
	case askedToClose && c.bodyTaken() && len(c.in.Buffered()) == 0:
	case c.closing || c.x.watch.fault().failed():
		c.closing, c.ending = true, endLinger
	case c.x.fault.failed():
		c.allowWriting(time.Time{})
	}
}

// readRequest completes x.req, with the checks that fasthttp leaves out.
func (c *client1) readRequest(h *fasthttp.RequestHeader) fault {
	r := &c.x.req
	if !h.IsHTTP11() {
		if r.protocol = http10; string(h.Protocol()) != http10 {
			return fault{badVersion, errVersion}
		}
	}
	var err error
	if r.fields, err = http1.ParseFields(r.fields, h.RawHeaders()); errors.Is(err, http1.ErrTooManyFields) {
		return fault{headTooLarge, err}
	} else if err != nil {
		return fault{badRequest, err}
	}
	framing, err := http1.ReadFraming(r.fields, h.IsHTTP11())
	if err != nil {
		return fault{badRequest, err}
	}
	c.closing = c.closing || framing.Close

	switch r.length = framing.Length; {
	case r.length == 0 || r.length == http1.UntilClose:
		c.in.Release()
		if framing.Upgrade && h.IsHTTP11() && mayUpgrade(r.fields) {
			r.tunnel = &c.wire
		}
	case r.length > 0 && r.length <= int64(len(c.in.Buffered())):
		r.whole = c.in.Buffered()[:r.length]
		c.in.Consume(len(r.whole))
	default:
		c.body.Reset(&c.in, r.length)
		r.stream = &c.body
	}
	return fault{}
}

// mayUpgrade reports whether the fields name a protocol, and none that is HTTP:
// inside such a tunnel, requests would pass no route and no rule.
func mayUpgrade(fields []http1.Field) (named bool) {
	for _, f := range fields {
		if f.Kind != http1.Upgrade {
			continue
		}
		for list := f.Value; len(list) > 0; named = true {
			var protocol []byte
			protocol, list = http1.NextItem(list, ',')
			name, _, _ := bytes.Cut(protocol, []byte("/"))
			for _, refused := range []string{"h2c", "h2", "http", "tls"} {
				if http1.EqualLower(name, refused) {
					return false
				}
			}
		}
	}
	return named
}

// refuse answers a head that cannot be read, and ends the connection.
func (c *client1) refuse(f fault) {
	if c.fed = false; !c.closing {
		c.x.req = request{protocol: http11}
		c.serve(f)
	}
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
	return c.x.fault.reason == badRequest || c.x.fault.reason == badMethod || c.x.watch.fault().failed()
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
