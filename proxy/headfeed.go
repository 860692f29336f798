package proxy

import (
	"errors"
	"io"
	"net"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// newHTTP1Server returns the fasthttp server that runs HTTP/1 connections and
// parses their request heads. It is given one whole head at a time and no
// body, and what it writes is dropped. That is the only way to have it relay
// interim responses, Expect, trailers and slow bodies as they were sent.
func newHTTP1Server(maxHeadBytes int) *fasthttp.Server {
	return &fasthttp.Server{
		Handler: func(ctx *fasthttp.RequestCtx) { ctx.Conn().(*headFeed).client.handle(&ctx.Request.Header) },
		ErrorHandler: func(ctx *fasthttp.RequestCtx, _ error) {
			ctx.Conn().(*headFeed).client.refuse(fault{badRequest, errMalformed})
		},
		HeaderReceived: hideBody,

		Concurrency:     maxConnectionLimit,
		ReadBufferSize:  maxHeadBytes,
		WriteBufferSize: 256,

		DisablePreParseMultipartForm: true,
		LazyRequestTime:              true,
		NoDefaultContentType:         true,
		NoDefaultDate:                true,
		NoDefaultServerHeader:        true,
		SecureErrorLogMessage:        true,
	}
}

// hideBody keeps fasthttp from reading a body. The raw fields, which are the
// ones that count, stay as they are.
func hideBody(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
	if length := h.ContentLength(); length > 0 || length == -1 {
		h.SetContentLength(0)
	}
	return fasthttp.RequestConfig{}
}

// headFeed is the connection as fasthttp sees it.
type headFeed struct {
	net.Conn // for the addresses
	client   *client1
}

func (f *headFeed) Read(p []byte) (int, error)       { return f.client.feed(p) }
func (f *headFeed) Write(p []byte) (int, error)      { return len(p), nil }
func (f *headFeed) Close() error                     { return nil }
func (f *headFeed) SetDeadline(time.Time) error      { return nil }
func (f *headFeed) SetReadDeadline(time.Time) error  { return nil }
func (f *headFeed) SetWriteDeadline(time.Time) error { return nil }

// feed gives fasthttp the next head, or the end of its input.
func (c *client1) feed(p []byte) (int, error) {
	if c.fed || c.head == nil && !c.awaitHead(true) {
		return 0, io.EOF
	}
	n := copy(p, c.head)
	c.in.Consume(len(c.head))
	c.head, c.fed = nil, true
	return n, nil
}

// awaitHead reports whether a whole head is buffered. If not, the connection is
// closing or, with mayPark, has merely been idle for parkAfter.
func (c *client1) awaitHead(mayPark bool) bool {
	limits := &c.server.current.Load().limits
	var began time.Time // when the head was first seen to be incomplete
	for waited := false; !c.closing; {
		head, err := c.in.PeekHead(limits.MaxHeadBytes)
		if err != nil {
			c.refuse(fault{headTooLarge, err})
			break
		}
		if head != nil {
			if err := http1.CheckLineEnds(head); err != nil {
				c.refuse(fault{badRequest, err})
				break
			}
			c.head = head
			return true
		}

		partial := len(c.in.Buffered()) > 0
		if partial && began.IsZero() {
			began = time.Now()
		}
		deadline, parks := c.headDeadline(limits, began, mayPark)
		// A client that never pauses never meets the deadline of a wait.
		if waited && time.Now().After(deadline) {
			err = errSlowHead
		} else {
			err = c.fillOnce(deadline)
		}
		waited = true

		switch timedOut := errors.Is(err, errSlowHead) || sock.DeadlinePassed(err); {
		case timedOut && parks:
			return false
		case timedOut && partial:
			c.refuse(fault{headTimeout, errSlowHead})
		case err != nil:
			c.closing = true
		}
	}
	return false
}

// fillOnce waits at most once, so that its caller notices a Nudge.
func (c *client1) fillOnce(deadline time.Time) error {
	c.setReadDeadline(deadline)
	err := c.in.TryFill()
	if sock.WouldBlock(err) {
		if err = c.stream.Conn.WaitRead(); err == nil {
			if err = c.in.TryFill(); sock.WouldBlock(err) {
				return nil
			}
		}
	}
	return err
}

func (c *client1) setReadDeadline(t time.Time) {
	_ = c.stream.Conn.SetReadDeadline(t)
	if c.stream.TLS != nil {
		c.allowWriting(t) // a read may have to answer a key update
	}
}

func (c *client1) headDeadline(limits *Limits, began time.Time, mayPark bool) (deadline time.Time, parks bool) {
	idle := limits.IdleTimeout
	switch {
	case !began.IsZero():
		return began.Add(limits.HeadTimeout), false
	case c.server.closing.Load():
		idle = closeGrace
	case !c.served:
		idle = limits.HeadTimeout
	case mayPark && idle > parkAfter:
		idle, parks = parkAfter, true
	}
	return c.idleSince.Add(idle), parks
}
