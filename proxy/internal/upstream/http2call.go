package upstream

import (
	"errors"
	"fmt"
	"sync"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
	"kwise/proxy/internal/sock"
)

// http2Call is an Attempt on a backend that speaks HTTP/2. Its head has been sent.
type http2Call struct {
	stream http2.Stream
	conns  *http2Conns
	own    *booking // nil on a shared connection
	lost   bool     // its connection failed it
}

// booking is a call's place among the ownConns.
type booking struct {
	conn   *http2Conn
	client string
	traits
	status int // of the response
}

var calls = sync.Pool{New: func() any { return new(http2Call) }}

// Refused reports whether a backend has turned a request away unprocessed, as it may
// at any time in HTTP/2. Another connection to it may well take the request.
func Refused(f fault.Fault) bool {
	return f.Reason == fault.ConnectFailed && errors.Is(f.Cause, http2.ErrRefused)
}

// ErrTrailers is what the End of an Attempt's sink returns for trailers that could harm the
// other requests on its connection. The request can still be ended without, or withdrawn.
var ErrTrailers = http2.ErrTrailers

// Withdraw follows ErrTrailers. Unless the response has begun, it makes the attempt fail as
// if its shared connection had broken.
func Withdraw(sink http1.Sink) (done bool) {
	stream, ok := sink.(*http2.Stream)
	return ok && stream.Withdraw()
}

func (c *http2Call) Send(r *http1.Request) http1.Sink {
	if r.Stream != nil {
		return &c.stream
	}
	if len(r.Whole) > 0 {
		c.stream.SendAll(r.Whole)
	}
	return nil
}

func (c *http2Call) Park(resume *func()) bool { return c.stream.Park(resume) }

func (c *http2Call) Head(into *http1.Response) fault.Fault {
	switch err := c.stream.Response(into); {
	case err == nil:
		if c.own != nil {
			c.own.status = into.Status
		}
		return fault.Fault{}
	case errors.Is(err, http2.ErrRefused):
		return fault.ConnectFailed.Because(fault.Excuse(err))
	case http1.TooLarge(err):
		return fault.BadResponse.Because(fault.Excuse(err)) // a redirect can echo a long target
	case errors.As(err, new(http2.Malformed)):
		return fault.BadResponse.Because(err)
	case errors.As(err, new(http2.Reset)):
		// A live gRPC server resets a stream at its deadline.
		c.lost = http2.Overloaded(err)
		return fault.BackendClosed.Because(fault.Excuse(fmt.Errorf("no response: %w", err)))
	case errors.Is(err, http2.ErrTrailers):
		c.lost = true
		return fault.BackendClosed.Because(fault.Excuse(err))
	default:
		c.lost = true
		if c.own == nil && c.stream.Orphaned() {
			c.conns.heads.forget()
		}
		return fault.BackendClosed.Because(fmt.Errorf("no response: %w", err))
	}
}

func (c *http2Call) Reused() bool { return c.lost && c.stream.Reused() }

func (c *http2Call) Content(int64) http1.Source { return &c.stream }

func (c *http2Call) StopSending() { c.stream.SetWriteDeadline(sock.Past) }

func (c *http2Call) Abort() { c.stream.Abort(http2.Cancel) }

func (c *http2Call) Release(clean bool) {
	cs, own := c.conns, c.own
	c.conns, c.own, c.lost = nil, nil, false
	if c.stream.Close() {
		calls.Put(c)
	}
	if own == nil {
		return
	}
	maxIdle := 0
	if clean && !own.conn.Retired() {
		cs.heads.learn(own.head, own.status)
		if !own.logsIn {
			maxIdle = cs.backend.link.MaxIdle
		}
	}
	cs.own.vacate(own.client, own.conn, maxIdle)
}
