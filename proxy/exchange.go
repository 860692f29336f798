package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/http1"
)

var errBodyTooLarge = errors.New("request body over the route's limit")

// client is the front end's half of an exchange.
type client interface {
	// inform sends a 1xx response, if the client can take one.
	inform(head *http1.Response) error

	// respond starts the final response, whose Length is a count or unknown.
	respond(head *http1.Response, hasBody bool) sink

	// stopReading ends any wait for the request body, and stopWriting any for
	// the client to take the response. Any goroutine may call them.
	stopReading()
	stopWriting()

	// allowWriting replaces the effect of stopWriting by a deadline.
	allowWriting(until time.Time)
}

// exchange carries one request to a backend and its response back. Those of
// HTTP/1 clients are pooled, with their slices, so that no request allocates.
type exchange struct {
	server *Server
	client client
	peer   *peer
	watch  *watchdog
	pick   balancer.Pick

	req     request
	resp    http1.Response
	head    []byte // holds the bytes of an HTTP/1 request's head
	scratch []byte // holds the values computed for this request
	progress
}

// progress is the part of an exchange that each request starts afresh.
type progress struct {
	start    time.Time
	snapshot *snapshot
	route    *route
	origin   origin
	key      []byte
	logged   *loggedRequest // nil without an access log

	backend   *backend
	attempts  int
	exhausted bool // no backend is left to try
	upstream  upstream
	reused    bool // the attempt went out on a connection that had been idle
	upload    *upload

	status  int   // of the final response, once it has begun
	sent    int64 // bytes of its body
	aborted bool  // it is incomplete, which the client must be shown
	counted bool
	fault   fault
	end     time.Time
}

// begin routes x.req and sends it on, unless the front end has found it at
// fault. A call of complete must follow.
func (x *exchange) begin(refusal fault) {
	x.progress = progress{start: time.Now(), snapshot: x.server.current.Load()}
	x.scratch = x.scratch[:0]
	x.origin.text = x.peer.text
	x.watch.begin()
	defer x.recover()

	if x.fault = refusal; x.fault.failed() {
		return
	}
	if x.fault = x.admit(); x.fault.failed() {
		return
	}
	pool := x.route.pool
	pool.balancer.Pick(&x.pick, x.key, x.start)
	pool.budget.earn(pool.Retry.Budget)
	x.rewriteRequest()
	x.fault = x.sendToNext(fault{noBackend, errNoBackend})
}

// park reports whether the exchange now waits for its backend's first bytes
// without a goroutine; see sock.Conn.Park.
func (x *exchange) park(resume *func()) bool {
	conn, ok := x.upstream.(*backendConn)
	if !ok || x.fault.failed() {
		return false
	}
	parked, _ := conn.stream.Conn.Park(resume) // a read will meet any error
	return parked
}

// complete answers the client, with the backend's response if there is one.
func (x *exchange) complete() {
	defer x.finish()
	defer x.recover()
	if x.backend != nil && x.fault.reason != internalError {
		x.fault = x.awaitFinal(x.fault)
	}
	switch {
	case x.fault.failed():
	case x.resp.Status == http.StatusSwitchingProtocols:
		x.fault = x.tunnel()
	default:
		x.fault = x.relayResponse()
	}
}

// recover, deferred, makes a panic the fault of this request alone.
func (x *exchange) recover() {
	if value := recover(); value != nil {
		x.server.recovered(value, debug.Stack())
		x.fault = fault{internalError, fmt.Errorf("panic: %v", value)}
	}
}

// admit finds the request's route, its client and its key.
func (x *exchange) admit() (f fault) {
	if f = x.req.check(); f.failed() {
		return f
	}
	x.findOrigin()
	if x.snapshot.accessLog.on() {
		x.logged = &loggedRequest{x.req.host, x.req.target, x.req.field("referer"), x.req.field("user-agent")}
	}
	if x.route, f = x.snapshot.routes.find(x.req.host, x.req.target); f.failed() {
		return f
	}
	x.key = x.findKey(x.route.pool.Keys)
	if limit := x.route.MaxBodyBytes; limit > 0 && x.req.length > limit {
		return fault{bodyTooLarge, errBodyTooLarge}
	}
	return fault{}
}

func (x *exchange) relayResponse() fault {
	// RFC 9112, 6.3: these have no body, whatever their fields declare.
	length := x.resp.Length
	hasBody := !x.req.isHead() && x.resp.Status != http.StatusNoContent && x.resp.Status != http.StatusNotModified
	if !hasBody {
		if x.resp.Status == http.StatusNoContent {
			// A backend that declares a body here may well send it.
			x.resp.Close = x.resp.Close || length > 0 || length == http1.Chunked
		}
		if x.resp.Status == http.StatusNoContent || x.resp.Implied {
			x.resp.Length = unknownLength
		}
		length = 0
	}
	content := x.upstream.content(length)

	x.watch.responding(x.route.Timeouts.Body)
	x.resp.Fields = x.route.responseRules.apply(endToEnd(x.resp.Fields))
	x.status = x.resp.Status
	var end relayEnd
	x.sent, end = relay(x.client.respond(&x.resp, hasBody), content, &x.route.responseRules, x.watch)
	x.releaseUpstream(content.Done())

	switch {
	case end.readErr != nil:
		return x.explain(fault{responseBroken, end.readErr})
	case end.writeErr != nil:
		return x.explain(fault{clientClosed, end.writeErr})
	}
	return fault{}
}

// finish runs at the end of every request, even one that panicked.
func (x *exchange) finish() {
	x.releaseUpstream(false)
	x.pick.Done()
	x.watch.end()

	if x.fault.failed() {
		x.aborted = x.aborted || x.status != 0 || x.fault.reason == clientClosed
		if x.status == 0 {
			x.status = reasons[x.fault.reason].status
		}
		x.countFault()
		if !x.aborted {
			x.sendError()
		}
	}
	x.end = time.Now()
	x.countResponse(x.end)
	if x.snapshot.accessLog.on() {
		x.snapshot.accessLog.record(x)
	}
}

func (x *exchange) countFault() {
	if x.route == nil {
		x.server.refuse(x.fault, x.origin.text)
		return
	}
	x.route.pool.counters.failures[x.fault.reason].Add(1)
	x.logFault(x.fault, "request failed")
}

// countResponse counts the status and latency, once: a tunnel's at its start.
func (x *exchange) countResponse(now time.Time) {
	if x.route != nil && !x.counted {
		x.counted = true
		x.route.pool.counters.observe(x.peer.serial, x.status, now.Sub(x.start))
	}
}
