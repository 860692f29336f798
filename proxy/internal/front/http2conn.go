package front

import (
	"errors"
	"runtime"
	"sync"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
	"kwise/proxy/internal/sock"
)

var errShutDown = errors.New("shut down")

// startHTTP2 serves a connection that speaks HTTP/2, under the limits of this moment.
func (s *Server) startHTTP2(conn *connection, stream sock.Stream) {
	conn.account.Budget = s.memory
	limits, workers := &s.current.Load().Limits, s.workers.of(conn)
	served := http2.Serve(stream, http2.Options{
		Schedule:  workers.schedule,
		Recovered: s.events.Recovered,
		Closed: func(violation error) {
			if violation != nil {
				s.events.Refuse(fault.BadFrames.Because(violation), conn.peer.Text)
			}
			s.release(conn)
		},
		Account:      &conn.account,
		MaxHeadBytes: limits.MaxHeadBytes, Patience: limits.HeadTimeout, IdleTimeout: limits.IdleTimeout,
	}, func() (*http2.Stream, http2.Handler) {
		r := getHTTP2Request()
		r.workers, r.stage = workers, unbegun
		r.caller.Bind(&conn.peer, conn.serial, conn)
		return &r.stream, r
	})
	conn.holdFor(served)
	conn.onShutdown(served.Shutdown, func() { served.Cancel(errShutDown) })
}

// http2Request is one request of an HTTP/2 client. Like an HTTP/1 connection, it is
// parked while a backend thinks, and belongs to one worker otherwise.
type http2Request struct {
	workers *workerPool
	resume  func()
	stage   stage
	caller  forward.Caller
	stream  http2.Stream
	x       forward.Exchange
	slot    *requestSlot // nil while the request is in the pool
}

// requestSlot is what the pool holds of a request. The request's timer is left running
// for its next use, which keeps the request alive. So the timer is stopped once the
// pool has dropped the slot.
type requestSlot struct{ request *http2Request }

var requestSlots = sync.Pool{New: func() any {
	r := new(http2Request)
	r.resume = r.Start
	r.caller.Init(r, r.stream.Holder())
	slot := &requestSlot{r}
	runtime.AddCleanup(slot, (*forward.Caller).Close, &r.caller)
	return slot
}}

func getHTTP2Request() *http2Request {
	slot := requestSlots.Get().(*requestSlot)
	slot.request.slot = slot
	return slot.request
}

// Start implements http2.Handler.
func (r *http2Request) Start() { r.workers.dispatch(r) }

// Cancel implements http2.Handler.
func (r *http2Request) Cancel(err error) {
	switch {
	case errors.Is(err, errShutDown):
		r.caller.CutShort()
	case errors.Is(err, http2.ErrShed):
		r.caller.Shed()
		r.stream.Abort(http2.Calm) // an answer could wait for the client too
	default:
		r.caller.Left()
	}
}

func (r *http2Request) run(w *worker) {
	done := true
	defer func() {
		if done {
			r.close()
		}
	}()
	if r.stage == unbegun {
		r.stage = begun
		refusal := r.readRequest()
		r.x.Begin(w.server.current.Load().Forward, &r.caller, refusal)
	}
	if !r.workers.awaitResponse(r, &r.x, &r.stage, &r.resume) {
		done = false
		return
	}
	outcome := r.x.Complete(&w.fields)
	r.stream.AllowDelivery(outcome.Stall)
	if outcome.Aborted {
		r.stream.Abort(resetFor(outcome.Cause))
	}
}

// resetFor returns the code for a response that is cut short, which may be its backend's.
func resetFor(cause error) http2.Reset {
	if code, passed := errors.AsType[http2.Reset](cause); passed && code != 0 {
		return code
	}
	if errors.Is(cause, forward.ErrShed) {
		return http2.Calm
	}
	return http2.Internal
}

func (r *http2Request) close() {
	slot := r.slot
	r.slot = nil
	if r.stream.Close() {
		requestSlots.Put(slot)
	} else {
		r.caller.Close()
	}
}

func (r *http2Request) readRequest() fault.Fault {
	err := r.stream.Request(&r.x.Request)
	switch {
	case err == nil:
		return fault.Fault{}
	case http1.TooLarge(err), errors.As(err, new(http2.Malformed)):
		return headFault(err)
	case errors.Is(err, http2.ErrUnended):
		return fault.HeadTimeout.Because(err)
	}
	return fault.ClientClosed.Because(err)
}

func (r *http2Request) Inform(head *http1.Response) error { return r.stream.Inform(head) }

func (r *http2Request) Respond(head *http1.Response, _ bool) http1.Sink {
	r.stream.Respond(head)
	return &r.stream
}

func (r *http2Request) StopReading()                 { r.stream.StopReading(true) }
func (r *http2Request) ResumeReading()               { r.stream.StopReading(false) }
func (r *http2Request) AllowWriting(until time.Time) { r.stream.SetWriteDeadline(until) }
func (r *http2Request) LastTaken() time.Time         { return r.stream.LastTaken() }
