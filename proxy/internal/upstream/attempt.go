// Package upstream keeps a pool's backends: which there are, the connections to
// them, and whether they are healthy. It offers single attempts at a request, and
// leaves it to its caller which backend to try, and whether to try again.
package upstream

import (
	"context"
	"errors"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// MaxInterim bounds the 1xx responses to one request.
const MaxInterim = 100

// ErrInterim is the cause when a backend exceeds MaxInterim.
var ErrInterim = errors.New("more than 100 interim responses")

// Attempt is one try at a request, on one backend. It ends with Release.
type Attempt interface {
	// Send starts the request. If that fails, Head says so. It returns where
	// the request's Stream is to go, or nil if there is nothing to relay.
	Send(r *http1.Request) http1.Sink

	// Park writes what Send has held back, and is then sock.Conn.Park for the
	// first bytes of the response.
	Park(resume *func()) bool

	// Head waits for the next response head, interim or final.
	Head(into *http1.Response) fault.Fault

	// Reused reports, after a failure, whether it may have been the fault of a
	// connection that had been idle, or that carried other requests.
	Reused() bool

	// Content returns the final response's body.
	Content(length int64) http1.Source

	// StopSending ends any wait of Send's sink.
	StopSending()

	// Abort ends every wait on the backend. Any goroutine may call it.
	Abort()

	// Release ends the attempt. It was clean if both messages went through
	// whole, and the backend has not said that it will close.
	Release(clean bool)
}

// MayRefuse reports whether r goes to b over HTTP/2, and so can be Refused.
func (b *Backend) MayRefuse(r *http1.Request) bool { return b.http2 != nil && r.Tunnel == nil }

// Reuse returns an attempt at r on a connection that is already open, or nil.
func (b *Backend) Reuse(r *http1.Request) Attempt {
	if b.MayRefuse(r) {
		if call := b.http2.reuse(r); call != nil {
			return call
		}
		return nil
	}
	// A request that cannot be repeated is worth a system call to learn of a
	// close that the poller has yet to report.
	if conn := b.idle.take(!r.Replayable()); conn != nil {
		conn.reuses++
		return conn
	}
	return nil
}

// connect is Connect, whatever the backend's record.
func (b *Backend) connect(ctx context.Context, r *http1.Request, alone bool) (Attempt, error) {
	if b.MayRefuse(r) {
		call, err := b.http2.connect(ctx, r, alone)
		if err != nil {
			return nil, err
		}
		return call, nil
	}
	conn, err := b.dialHTTP1(ctx)
	if err != nil {
		return nil, err
	}
	return conn, nil
}
