package proxy

import (
	"errors"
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
	private bool // it may be logged in as one client
	sendErr error
	older   *backendConn // the next in the list of idle ones
	sweeps  int          // that have found it idle
}

func (c *backendConn) send(x *exchange) {
	r := &x.req
	c.private = r.authenticatesConnection()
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
		case err == nil && head != nil:
			return fault{}
		case errors.Is(err, http1.ErrTooLarge) || errors.Is(err, http1.ErrTooManyFields):
			return fault{badResponse, excused{err}} // a redirect can echo a long target
		case err != nil:
			return fault{badResponse, err}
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
	reusable := complete && !x.resp.Close && c.sendErr == nil && !c.body.EndsByClose() && !c.private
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
