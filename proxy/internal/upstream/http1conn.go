package upstream

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// warmAfter is the number of reuses from which a connection can be warm.
const warmAfter = 32

// http1Conn is an HTTP/1.1 connection to a backend. While it serves a
// request, it is the Attempt.
type http1Conn struct {
	http1.Wire
	backend         *Backend
	private         bool // it has been kept for one client
	sentCredentials bool // it may be logged in
	reuses          int
	held            bool // the request has yet to be written
	stopped         bool // StopSending has left a deadline behind
	sendErr         error
	older           *http1Conn // the next in the list of idle ones
	sweeps          int        // that have found it idle
	lease           lease
	allowance       time.Duration
	closesAt        time.Time // a little before the backend will close it, if it has said
}

func (b *Backend) dialHTTP1(ctx context.Context) (*http1Conn, error) {
	stream, err := b.dial(ctx, http1.ALPN)
	if err != nil {
		return nil, err
	}
	conn := &http1Conn{backend: b, lease: b.newLease(stream.Conn)}
	conn.Init(stream)
	return conn, nil
}

// Tunnel returns the connection under an attempt whose request had a Tunnel.
func Tunnel(a Attempt) *http1.Wire { return &a.(*http1Conn).Wire }

func (c *http1Conn) Send(r *http1.Request) http1.Sink {
	c.In.SetFrugal(r.Frugal)
	c.sentCredentials = c.sentCredentials || LogsIn(r)
	c.Out.RequestLine(r.Method, r.Target)
	if len(r.Host) > 0 {
		c.Out.Line("Host: ", r.Host)
	} else {
		c.Out.Line("Host: "+c.backend.authority(), nil) // HTTP/1.0 clients may omit it
	}
	c.Out.Fields(r.Fields)
	c.Out.EndHead(r.Length)
	if r.Stream != nil {
		return &c.Out
	}
	c.Out.Hold()
	if c.held = true; len(r.Whole) > 0 {
		c.sendErr = c.Out.Send(r.Whole)
	}
	if c.sendErr == nil {
		c.sendErr = c.Out.End(nil)
	}
	return nil
}

func (c *http1Conn) sendHeld() {
	if c.held {
		c.held, c.sendErr = false, cmp.Or(c.sendErr, c.Out.Flush())
	}
}

func (c *http1Conn) Park(resume *func()) bool {
	c.sendHeld()
	for {
		if !sock.WouldBlock(c.In.TryFill()) {
			return false
		}
		if parked, err := c.Stream.Conn.Park(resume); parked || err != nil {
			return parked // a read will meet the error too
		}
	}
}

// warm reports whether the connection is in steady use, so that its backend closes
// it neither after a response nor for being idle.
func (c *http1Conn) warm() bool { return c.reuses >= warmAfter && c.sweeps == 0 }

func (c *http1Conn) Reused() bool { return c.reuses > 0 }

func (c *http1Conn) Head(into *http1.Response) fault.Fault {
	c.sendHeld()
	for {
		head, err := c.In.PeekHead(c.backend.link.MaxHeadBytes)
		if head != nil {
			c.In.Consume(len(head))
			err = into.Parse(head)
		}
		switch {
		case err == nil && head != nil:
			c.heedKeepAlive(into.Fields)
			return fault.Fault{}
		case http1.TooLarge(err):
			return fault.BadResponse.Because(fault.Excuse(err)) // a redirect can echo a long target
		case err != nil:
			return fault.BadResponse.Because(err)
		}
		if err := c.In.Fill(); err != nil && len(c.In.Buffered()) > 0 {
			return fault.BadResponse.Because(fmt.Errorf("incomplete response head: %w", err))
		} else if err != nil && c.reuses == 0 && c.backend.rejectedLate(err) {
			return fault.ConnectFailed.Because(fmt.Errorf("TLS handshake with %s: %w", c.backend.Address, err))
		} else if err != nil {
			return fault.BackendClosed.Because(fmt.Errorf("no response: %w", err))
		}
	}
}

func (c *http1Conn) Content(length int64) http1.Source {
	c.Body.Reset(&c.In, length)
	return &c.Body
}

func (c *http1Conn) Abort() { _ = c.Stream.Conn.Close() }

func (c *http1Conn) StopSending() {
	c.stopped = true
	_ = c.Stream.Conn.SetWriteDeadline(sock.Past)
}

func (c *http1Conn) Release(clean bool) {
	if clean && !c.private && !c.sentCredentials && c.finish() && c.usable() {
		c.backend.idle.put(c)
	} else {
		c.discard()
	}
}

// finish follows a clean attempt, and reports whether another could follow.
func (c *http1Conn) finish() bool {
	if c.stopped {
		c.stopped = false
		_ = c.Stream.Conn.SetWriteDeadline(time.Time{})
	}
	return c.sendErr == nil && !c.Body.EndsByClose()
}

func (c *http1Conn) discard() {
	c.Out.Discard()
	c.Abort()
}

// heedKeepAlive counts from a response's head, since the backend may have sent
// its last byte long before that is read. It need not repeat its timeout.
func (c *http1Conn) heedKeepAlive(fields []http1.Field) {
	allowance, ok := idleAllowance(fields)
	if ok {
		c.allowance = allowance
	}
	if ok || !c.closesAt.IsZero() {
		c.closesAt = time.Now().Add(c.allowance)
	}
}

// usable reports whether the connection may be given another request.
func (c *http1Conn) usable() bool {
	return !passed(c.closesAt) && !c.backend.lapsed(&c.lease) && c.quiet()
}

// quiet reports whether the connection is open and holds no stray byte, which
// would be taken for the next client's response.
func (c *http1Conn) quiet() bool {
	return len(c.In.Buffered()) == 0 && sock.WouldBlock(c.In.TryFill())
}
