package proxy

import (
	"fmt"
	"time"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// backendConn is an HTTP/1.1 connection to a backend. While it serves an
// exchange, it is that exchange's upstream.
type backendConn struct {
	wire
	backend *backend
	sendErr error
	sweeps  int // that have found it idle
}

// open makes x.upstream an attempt on x.backend, and starts its clock.
func (x *exchange) open(fresh bool) fault {
	b, now := x.backend, x.start
	x.reused = false
	if x.attempts > 1 || fresh {
		now = time.Now()
	}
	if b.http2 != nil && x.req.tunnel == nil {
		x.upstream = newCall(b)
	} else {
		var conn *backendConn
		if !fresh {
			// A request that cannot be repeated is worth a system call to
			// learn of a close that the poller has yet to report.
			conn = b.idle.take(!x.req.replayable())
		}
		if x.reused = conn != nil; !x.reused {
			stream, err := x.dial()
			if err != nil {
				return fault{connectFailed, err}
			}
			conn, now = &backendConn{backend: b}, time.Now()
			conn.init(stream)
		}
		x.upstream = conn
	}
	x.watch.attach(x.upstream)
	if x.req.stream == nil {
		x.watch.allow(now, x.route.Timeouts.Response)
	} else {
		x.watch.allow(now, x.route.Timeouts.Body)
	}
	return fault{}
}

func (c *backendConn) send(x *exchange) {
	r := &x.req
	c.out.RequestLine(r.method, r.target)
	if len(r.host) > 0 {
		c.out.Line("Host: ", r.host)
	} else {
		c.out.Line("Host: "+c.backend.Address, nil) // HTTP/1.0 clients may omit it
	}
	c.out.Fields(r.fields)
	c.out.EndHead(r.length)
	if r.stream != nil {
		go x.newUpload().run(x, &c.out)
		return
	}
	if len(r.whole) > 0 {
		c.sendErr = c.out.Send(r.whole)
	}
	if c.sendErr == nil {
		c.sendErr = c.out.End(nil)
	}
}

func (c *backendConn) head(into *http1.Response, limit int) fault {
	for {
		head, err := c.in.PeekHead(limit)
		if head != nil {
			c.in.Consume(len(head))
			err = into.Parse(head)
		}
		switch {
		case err != nil:
			return fault{badResponse, err}
		case head != nil:
			return fault{}
		}
		if err := c.in.Fill(); err != nil && len(c.in.Buffered()) > 0 {
			return fault{badResponse, fmt.Errorf("incomplete response head: %w", err)}
		} else if err != nil {
			return fault{backendClosed, fmt.Errorf("no response: %w", err)}
		}
	}
}

func (c *backendConn) content(length int64) body {
	c.body.Reset(&c.in, length)
	return &c.body
}

func (c *backendConn) abort() { _ = c.stream.Conn.Close() }

func (c *backendConn) release(x *exchange, complete bool) {
	reusable := complete && !x.resp.Close && c.sendErr == nil && !c.body.EndsByClose()
	if u := x.upload; u != nil && x.req.stream != nil {
		_ = c.stream.Conn.SetWriteDeadline(sock.Past)
		u.join(x)
		_ = c.stream.Conn.SetWriteDeadline(time.Time{})
		reusable = reusable && !u.end.failed()
	}
	if reusable && c.quiet() {
		c.backend.idle.put(c)
		return
	}
	c.out.Discard()
	c.abort()
}

// quiet reports whether the connection is open and holds no stray byte, which
// would be taken for the next client's response.
func (c *backendConn) quiet() bool {
	return len(c.in.Buffered()) == 0 && sock.WouldBlock(c.in.TryFill())
}
