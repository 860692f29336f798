package proxy

import (
	"context"
	"errors"
	"net/http"
	"time"

	"kwise/proxy/internal/http1"
)

// maxInterim bounds the 1xx responses to one request.
const maxInterim = 100

var (
	errInterim    = errors.New("more than 100 interim responses")
	errUnaskedFor = errors.New("101 to a request that asked for no upgrade")
	errNoBackend  = errors.New("no backend is available")
)

// upstream is one attempt at a request, on one backend.
type upstream interface {
	// send starts the request. If that fails, head says so.
	send(x *exchange)

	// head waits for the next response head, interim or final.
	head(into *http1.Response, limit int) fault

	// content returns the final response's body.
	content(length int64) body

	// abort ends every wait on the backend. Any goroutine may call it.
	abort()

	// release ends the attempt, which is complete if the backend's response
	// was read to its end.
	release(x *exchange, complete bool)
}

// sendToNext starts an attempt on the next backend in the key's order. With
// none left, it returns last.
func (x *exchange) sendToNext(last fault) fault {
	member, ok := x.pick.Next()
	if x.exhausted = !ok; x.exhausted {
		return last
	}
	if x.attempts++; x.attempts > 1 {
		x.route.pool.counters.retries.Add(1)
		x.logFault(last, "retrying on another backend")
	}
	x.backend = member.Target().(*backend)
	return x.send(false)
}

// send starts an attempt on x.backend, on a new connection if fresh is set.
func (x *exchange) send(fresh bool) fault {
	f := x.open(fresh)
	if !f.failed() {
		x.upstream.send(x)
	}
	return f
}

// awaitFinal follows the attempt whose start ended in f, and any retries, until
// x.resp is the head of a final response, or another try would be unsafe or
// over a limit.
func (x *exchange) awaitFinal(f fault) fault {
	for !x.exhausted {
		f = x.outcome(f)
		if f.reason == backendClosed && x.reused && x.req.replayable() {
			// The backend may have closed the idle connection just as the
			// request left, which says nothing about its health.
			f = x.outcome(x.send(true))
		}
		x.route.pool.observe(x.backend, f)
		if f.reason == connectFailed {
			x.pick.Unsent()
		}
		if !x.mayRetry(f) {
			break
		}
		f = x.sendToNext(f)
	}
	return f
}

func (x *exchange) mayRetry(f fault) bool {
	pool := x.route.pool
	switch {
	case x.attempts >= pool.Retry.Attempts:
		return false
	case f.reason == connectFailed:
		return true // nothing was sent
	case f.reason != backendClosed || !x.req.replayable():
		return false
	case !pool.budget.spend():
		pool.counters.retriesDenied.Add(1)
		return false
	}
	return true
}

// outcome waits for the response to an attempt whose start ended in f.
func (x *exchange) outcome(f fault) fault {
	if !f.failed() {
		f = x.awaitResponse()
	}
	if !f.failed() {
		return f
	}
	x.releaseUpstream(false)
	return x.explain(f)
}

// open makes x.upstream an attempt on x.backend, and starts its clock.
func (x *exchange) open(fresh bool) fault {
	b := x.backend
	x.reused = false
	if b.http2 != nil && x.req.tunnel == nil {
		x.upstream = newCall(b)
		x.awaitConnection(x.upstream)
		return fault{}
	}

	var conn *backendConn
	if !fresh {
		// A request that cannot be repeated is worth a system call to learn of
		// a close that the poller has yet to report.
		conn = b.idle.take(!x.req.replayable())
	}
	if x.reused = conn != nil; !x.reused {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		x.awaitConnection(abortFunc(cancel))
		stream, err := b.dial(ctx, HTTP1)
		if err != nil {
			return fault{connectFailed, err}
		}
		conn = &backendConn{backend: b}
		conn.init(stream)
	}
	x.upstream = conn
	x.watch.attach(conn)
	if x.reused && x.attempts == 1 {
		x.watch.allow(x.start, x.firstWait())
	} else {
		x.watch.allow(time.Now(), x.firstWait())
	}
	return fault{}
}

// awaitConnection lets the connect timeout run out before the watchdog's, so
// that another backend is tried.
func (x *exchange) awaitConnection(dialling aborter) {
	x.watch.attach(dialling)
	x.watch.allow(time.Now(), x.backend.link.ConnectTimeout+x.route.Timeouts.Response)
}

// firstWait is how long an attempt may stall once it has a connection.
func (x *exchange) firstWait() time.Duration {
	if x.req.stream != nil {
		return x.route.Timeouts.Body
	}
	return x.route.Timeouts.Response
}

func (x *exchange) awaitResponse() fault {
	for interim := 0; ; interim++ {
		if f := x.upstream.head(&x.resp, x.snapshot.limits.MaxHeadBytes); f.failed() {
			if interim > 0 {
				f.reason = badResponse // the backend has begun to answer: no retry
			}
			return f
		}
		switch {
		case x.resp.Status == http.StatusSwitchingProtocols && x.req.tunnel == nil:
			return fault{badResponse, errUnaskedFor}
		case x.resp.Status == http.StatusSwitchingProtocols || x.resp.Status >= http.StatusOK:
			return fault{}
		case interim == maxInterim:
			return fault{badResponse, errInterim}
		}
		x.resp.Fields = endToEnd(x.resp.Fields)
		if err := x.client.inform(&x.resp); err != nil {
			x.aborted = true
			return fault{clientClosed, err}
		}
	}
}

// releaseUpstream ends the current attempt, if there is one, and its upload.
func (x *exchange) releaseUpstream(complete bool) {
	if x.upstream == nil {
		return
	}
	up := x.upstream
	x.upstream = nil
	x.watch.attach(nil)
	up.release(x, complete)
}

// explain looks behind f, which may only be the effect of the watchdog's fault,
// or of a client that stalled in its upload.
func (x *exchange) explain(f fault) fault {
	stopped := x.watch.fault()
	awaitingClient := x.upload != nil && x.upload.end.readErr != nil
	switch {
	case stopped.reason == responseTimeout && awaitingClient, stopped.reason == bodyTimeout && f.reason == clientClosed:
		return fault{clientTimeout, stopped.cause}
	case stopped.failed():
		return stopped
	case awaitingClient:
		f.cause = excused{f.cause}
	}
	return f
}
