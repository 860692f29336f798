package forward

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/sock"
	"kwise/proxy/internal/upstream"
)

const (
	// maxReplayBytes is the largest streamed body that is kept for a retry.
	maxReplayBytes = 32 << 10

	// A backend that speaks HTTP/2 may refuse any request, so more is kept for it: up
	// to maxRefusedBytes of each, while memory is ample.
	maxRefusedBytes = 1 << 20
)

var errPanic = errors.New("panic")

// upload relays a request body on a goroutine of its own, so that the backend
// can answer before it ends. It is the body that the relay reads.
type upload struct {
	http1.Source
	route    *Route
	response time.Duration // how long the backend may take once it has the body
	watch    *watchdog
	pick     *balancer.Pick
	count    int64

	client     []byte // its address
	idempotent bool

	kept     []byte // all of the body so far, or nil if it is not to be replayed
	keepUpTo int
	passed   int // bytes of kept that this attempt has had

	// taken is set when the last byte has been read, before it is passed on, and
	// whole just before that if the body is short and was kept.
	taken, whole atomic.Bool

	calledOnce atomic.Bool // forgetAtSecondCall, in this attempt

	done chan struct{}
	end  relayEnd // valid once done is closed
}

// newUpload prepares the relay of the request's Stream.
func (x *Exchange) newUpload(refusable bool) *upload {
	r := &x.Request
	u := &upload{Source: r.Stream, route: x.route, response: x.timeouts.Response, pick: &x.pick, client: x.origin.Client, idempotent: r.Idempotent()}
	switch {
	case refusable:
		u.kept, u.keepUpTo = []byte{}, maxRefusedBytes
	case u.idempotent && r.Length <= maxReplayBytes:
		u.kept, u.keepUpTo = []byte{}, maxReplayBytes
	}
	return u
}

// start relays the body to dst, which never sees the end of an incomplete one.
func (u *upload) start(dst http1.Sink, watch *watchdog, events *fault.Events) {
	u.watch, u.passed, u.end, u.done = watch, 0, relayEnd{}, make(chan struct{})
	u.calledOnce.Store(false)
	go u.run(dst, watch, events)
}

func (u *upload) run(dst http1.Sink, watch *watchdog, events *fault.Events) {
	defer close(u.done)
	defer u.forgetAtSecondCall()
	defer func() {
		if value := recover(); value != nil {
			events.Recovered(value)
			u.end.writeErr = errPanic
			watch.stop(fault.InternalError.Because(errPanic))
		}
	}()
	_, u.end = relay(dst, u, &u.route.RequestRules, watch)
	if errors.Is(u.end.writeErr, upstream.ErrTrailers) {
		u.end.writeErr = u.saveTrailers(dst, events.Log)
	}

	var netErr net.Error
	switch err := u.end.readErr; {
	case err == nil:
		// After a write error the backend may yet say why it stopped reading.
		watch.requestSent(u.response)
		u.pick.Uploaded()
	case errors.Is(err, errInterrupted):
	case errors.Is(err, errBodyTooLarge):
		watch.stop(fault.BodyTooLarge.Because(err))
	case errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &netErr):
		watch.stop(fault.ClientClosed.Because(err))
	default:
		watch.stop(fault.BadRequest.Because(err))
	}
}

// join stops the reading of the client's body and waits for run to return. The
// caller has ended any wait on the backend's side. A short body that was kept makes
// r replayable.
func (u *upload) join(client Client, r *http1.Request) {
	if !u.taken.Load() {
		client.StopReading()
	}
	<-u.done
	if u.whole.Load() && u.keeps() {
		r.Whole, r.Stream = u.kept, nil
	}
}

// Next implements http1.Source.
func (u *upload) Next() ([]byte, error) {
	if rest := u.kept[min(u.passed, len(u.kept)):]; len(rest) > 0 {
		piece := rest[:min(len(rest), http1.BufferSize)]
		u.passed += len(piece)
		return piece, nil
	}
	piece, err := u.Source.Next()
	if u.count += int64(len(piece)); u.route.MaxBodyBytes > 0 && u.count > u.route.MaxBodyBytes {
		return nil, errBodyTooLarge
	}
	if u.keeps() {
		u.keep(piece)
	}
	if u.Done() {
		u.whole.Store(u.keeps() && len(u.kept) <= maxReplayBytes && len(u.Trailers()) == 0)
		u.taken.Store(true)
	}
	return piece, err
}

// Done implements http1.Source.
func (u *upload) Done() bool { return u.passed >= len(u.kept) && u.Source.Done() }

func (u *upload) keeps() bool { return u.kept != nil }

func (u *upload) keep(piece []byte) {
	before := cap(u.kept)
	u.kept, u.passed = append(u.kept, piece...), len(u.kept)+len(piece)
	holder := u.watch.holder
	holder.AddOverhead(cap(u.kept) - before)
	if len(u.kept) > maxReplayBytes && holder.Pressure() > memory.Ample || len(u.kept) > u.keepUpTo || u.watch.answered.Load() {
		u.forget()
	}
}

// forgetAtSecondCall is called when the relay has ended, and when the response begins.
// After both, in either order, nothing needs what is kept.
func (u *upload) forgetAtSecondCall() {
	if u != nil && u.calledOnce.Swap(true) {
		u.forget()
	}
}

// forget drops what is kept, if there is an upload.
func (u *upload) forget() {
	if u != nil {
		u.watch.holder.AddOverhead(-cap(u.kept))
		u.kept = nil
	}
}

// Fill implements http1.Source.
func (u *upload) Fill() error { return interruption(u.Source.Fill()) }

// Direct implements directBody. The last byte is left to Next, to set taken.
func (u *upload) Direct() (*sock.Conn, int64) {
	src, ok := u.Source.(directBody)
	if !ok || u.kept != nil {
		return nil, 0
	}
	conn, limit := src.Direct()
	return conn, limit - 1
}

// Advance implements directBody.
func (u *upload) Advance(n int, err error) error {
	return interruption(u.Source.(directBody).Advance(n, err))
}

// errInterrupted is the read error that Client.StopReading causes.
var errInterrupted = errors.New("reading was interrupted")

// interruption recognises StopReading: a client has no other read deadline
// during an exchange.
func interruption(err error) error {
	if sock.DeadlinePassed(err) {
		return errInterrupted
	}
	return err
}

// bodyAtHand reports, between attempts, whether all that was read of the body is kept.
func (x *Exchange) bodyAtHand() bool {
	return x.upload == nil || x.Request.Stream == nil || x.upload.keeps()
}

func (x *Exchange) bodyTaken() bool {
	return x.Request.Stream == nil || x.upload != nil && x.upload.taken.Load()
}
