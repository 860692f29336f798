package proxy

import (
	"errors"
	"io"
	"net"
	"runtime/debug"
	"sync/atomic"

	"kwise/proxy/internal/sock"
)

// maxReplayBytes is the largest streamed body that is kept for a retry.
const maxReplayBytes = 32 << 10

var errPanic = errors.New("panic")

// upload relays a request body on a goroutine of its own, so that the backend
// can answer before it ends. It is the body that the relay reads.
type upload struct {
	body
	route *route
	count int64
	kept  []byte // all of the body so far, or nil if it is not to be replayed

	// taken is set when the last byte has been read, before it is passed on.
	taken atomic.Bool

	done chan struct{}
	end  relayEnd // valid once done is closed
}

// newUpload prepares the relay of x.req.stream.
func (x *exchange) newUpload() *upload {
	x.upload = &upload{body: x.req.stream, route: x.route, done: make(chan struct{})}
	if x.req.idempotent() && x.req.length <= maxReplayBytes {
		x.upload.kept = []byte{}
	}
	return x.upload
}

// run relays the body to dst, which never sees the end of an incomplete one.
func (u *upload) run(x *exchange, dst sink) {
	defer close(u.done)
	defer func() {
		if value := recover(); value != nil {
			x.server.recovered(value, debug.Stack())
			u.end.writeErr = errPanic
			x.watch.stop(fault{internalError, errPanic})
		}
	}()
	_, u.end = relay(dst, u, &u.route.requestRules, x.watch)

	var netErr net.Error
	switch err := u.end.readErr; {
	case err == nil:
		// After a write error the backend may yet say why it stopped reading.
		x.watch.requestSent(u.route.Timeouts.Response)
	case errors.Is(err, errInterrupted):
	case errors.Is(err, errBodyTooLarge):
		x.watch.stop(fault{bodyTooLarge, err})
	case errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &netErr):
		x.watch.stop(fault{clientClosed, err})
	default:
		x.watch.stop(fault{badRequest, err})
	}
}

// join stops the reading of the client's body and waits for run to return. The
// caller has ended any wait on the backend's side.
func (u *upload) join(x *exchange) {
	if !u.taken.Load() {
		x.client.stopReading()
	}
	<-u.done
	if u.taken.Load() && u.kept != nil && len(u.Trailers()) == 0 {
		x.req.whole, x.req.stream = u.kept, nil
	}
}

// Next implements body.
func (u *upload) Next() ([]byte, error) {
	piece, err := u.body.Next()
	if u.count += int64(len(piece)); u.route.MaxBodyBytes > 0 && u.count > u.route.MaxBodyBytes {
		return nil, errBodyTooLarge
	}
	if u.kept != nil {
		if u.kept = append(u.kept, piece...); u.count > maxReplayBytes {
			u.kept = nil
		}
	}
	if u.Done() {
		u.taken.Store(true)
	}
	return piece, err
}

// Fill implements body.
func (u *upload) Fill() error { return interruption(u.body.Fill()) }

// Direct implements directBody. The last byte is left to Next, to set taken.
func (u *upload) Direct() (*sock.Conn, int64) {
	src, ok := u.body.(directBody)
	if !ok || u.kept != nil {
		return nil, 0
	}
	conn, limit := src.Direct()
	return conn, limit - 1
}

// Advance implements directBody.
func (u *upload) Advance(n int, err error) error {
	return interruption(u.body.(directBody).Advance(n, err))
}

// errInterrupted is the read error that client.stopReading causes.
var errInterrupted = errors.New("reading was interrupted")

// interruption recognises stopReading on a socket, which has no other deadline
// during an exchange.
func interruption(err error) error {
	if sock.DeadlinePassed(err) {
		return errInterrupted
	}
	return err
}
