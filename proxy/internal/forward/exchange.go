// Package forward carries one request to a backend, and its response back. This
// file gives the way in the order that a request travels: route, key, pick,
// attempt, relay, account.
//
// The package parses nothing and opens no connection. Both ends are interfaces, so
// every pairing of HTTP versions takes the same path.
package forward

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
	"kwise/stats"
)

var errBodyTooLarge = errors.New("request body over the route's limit")

// Exchange is one request and its response. One that is reused keeps its slices,
// so that no request allocates.
type Exchange struct {
	// Request is for the front end to fill in before Begin.
	Request http1.Request

	resp    http1.Response
	origin  route.Origin
	session route.Session
	pick    balancer.Pick
	logged  loggedRequest // empty between requests
	progress
}

// progress is the part of an exchange that each request starts afresh.
type progress struct {
	config *Config
	caller *Caller
	client Client
	watch  *watchdog
	start  time.Time

	route      *Route // nil unless the request is for a pool
	reply      *reply // nil unless it is ours to answer
	key        []byte
	grpc       bool
	broadcasts bool
	timeouts   Timeouts // the route's, unless the request has a deadline

	backend   *upstream.Backend
	attempts  int
	passed    int              // of them, on unreachable backends that stood before a backup, or that a limit kept in
	sends     int              // attempts, and those repeated on the same backend
	exhausted bool             // no backend is left to try
	attempt   upstream.Attempt // nil between attempts
	reused    bool             // the failed attempt went out on a connection that had been idle
	charged   int              // descriptors of the attempt
	login     loginUse
	upload    *upload
	began     time.Time         // the attempt's start, until its end has been reported
	latency   time.Duration     // from then to its final response
	cache     stats.CacheResult // what that response said

	out     http1.Sink // of the final response, once it has begun
	status  int
	sent    int64 // bytes of its body
	aborted bool  // it is incomplete, which the client must be shown
	counted bool
	fault   fault.Fault
	end     time.Time
}

// Begin routes x.Request and sends it on, unless the front end has found it at
// fault. A call of Complete must follow.
func (x *Exchange) Begin(config *Config, caller *Caller, refusal fault.Fault) {
	x.progress = progress{config: config, caller: caller, client: caller.watch.client, watch: &caller.watch, start: time.Now()}
	x.origin.Reset(caller.peer)
	x.Request.Holder = x.watch.holder
	x.watch.begin()
	defer x.recover()

	x.grpc = isGRPC(&x.Request)
	if x.fault = refusal; x.fault.Failed() {
		return
	}
	if x.fault = x.findRoute(); x.route == nil {
		return
	}
	caller.descriptors.Charge(1, 0)
	r, pool := &x.Request, x.route.Pool
	x.key = x.origin.Key(r, pool.Keys)
	if limit := x.route.MaxBodyBytes; limit > 0 && max(r.Length, int64(len(r.Whole))) > limit {
		x.fault = fault.BodyTooLarge.Because(errBodyTooLarge)
		return
	}
	if x.timeouts = x.route.Timeouts; x.grpc {
		x.followDeadline()
	}
	if pool.Broadcast.Takes(r.Method) {
		x.broadcasts = true
		return
	}
	var session []byte
	if pool.Sticky != nil {
		session = x.session.Read(pool.Sticky, r, &x.origin, pool.Balancer().Honours)
	}
	if backend := x.findLogin(); backend != "" {
		pool.Balancer().ResumeOn(&x.pick, x.key, backend, x.start)
	} else {
		pool.Pick(&x.pick, x.key, session, x.start)
	}
	x.origin.Rewrite(r, &x.route.RequestRules, x.route.Mount)
	x.fault = x.sendToNext(fault.NoBackend.Because(balancer.ErrNoBackend))
}

// findRoute checks the head, and finds its client, and its route or our own reply.
func (x *Exchange) findRoute() fault.Fault {
	r := &x.Request
	if f := route.Check(r); f.Failed() {
		return f
	}
	x.origin.Identify(r, x.config.Trusted)
	if x.config.AccessLog != nil {
		x.logged = loggedRequest{r.Host, r.Target, r.Field("referer"), r.Field("user-agent")}
	}
	if prove := x.config.Prove; prove != nil {
		if proof := prove(r.Host, r.Target); proof != nil {
			x.reply = &reply{status: http.StatusOK, fields: contentType("text/plain"), body: proof}
			return fault.Fault{}
		}
	}
	index, f := x.origin.Route(r, &x.config.Table)
	if f.Failed() {
		return f
	}
	found := &x.config.Routes[index]
	if x.reply, f = x.ownReply(found); x.reply == nil {
		x.route = found
	}
	return f
}

// sendToNext starts an attempt on the next backend in the key's order. With
// none left, it returns last.
func (x *Exchange) sendToNext(last fault.Fault) fault.Fault {
	member, ok := x.pick.Next()
	began, refusal := x.start, last
	if !ok && x.pick.Full() {
		member, refusal = x.awaitRoom(last)
		began = time.Now()
	}
	if x.exhausted = member == nil; x.exhausted {
		return refusal
	}
	x.began = began
	if x.attempts++; x.attempts > 1 {
		x.began = time.Now()
		x.route.Pool.Tally.retries.Add(1)
		x.logFault(last, "retrying on another backend")
	}
	x.backend = member.Target().(*upstream.Backend)
	return x.send(anyConn)
}

// Park makes the system calls between Begin and Complete: it writes the request, and
// reads what has come of the response. It reports whether the exchange now waits
// for that without a goroutine; see sock.Conn.Park.
func (x *Exchange) Park(resume *func()) bool {
	return x.attempt != nil && !x.fault.Failed() && x.attempt.Park(resume)
}

// Complete answers the client, with the backend's response if there is one. The
// response's fields go in the caller's spare list, which is likely in the cache.
func (x *Exchange) Complete(spare *[]http1.Field) Outcome {
	x.resp.Fields = *spare
	x.answer()
	x.account()
	*spare, x.resp.Fields = x.resp.Fields, nil

	return Outcome{
		Status: x.status, End: x.end, Failed: x.fault.Failed(), Cause: x.fault.Cause, Aborted: x.aborted,
		Interrupted: x.watch.fault().Failed(), BodyTaken: x.bodyTaken(), Stall: cmp.Or(x.timeouts.Body, replyTimeout),
	}
}

func (x *Exchange) answer() {
	defer x.recover()
	if x.broadcasts {
		x.fault = x.broadcast()
	} else if x.backend != nil && x.fault.Reason != fault.InternalError {
		x.fault = x.awaitFinal(x.fault)
	}
	switch {
	case x.fault.Failed(), x.reply != nil:
	case x.resp.Status == http.StatusSwitchingProtocols:
		x.fault = x.tunnel()
	default:
		x.fault = x.relayResponse()
	}
}

// awaitFinal follows the attempt whose start ended in f, and any retries, until
// x.resp is the head of a final response, or another try would be unsafe or
// over a limit.
func (x *Exchange) awaitFinal(f fault.Fault) fault.Fault {
	var failed *upstream.Backend // the last that took the request, and failed it
	for !x.exhausted {
		f = x.resend(x.outcome(f))
		pool := x.route.Pool
		if !f.Failed() {
			if failed != nil {
				pool.Outdone(failed, &x.Request, x.resp.Status)
			}
			if pool.Responded(x.backend, &x.Request, x.resp.Status); !pool.RetriesStatus(x.resp.Status) {
				break
			}
			if f = x.refuseStatus(); !f.Failed() {
				break
			}
			if pool.FailsBy(x.resp.Status) {
				failed = x.backend
			}
			f = x.sendToNext(f)
			continue
		}
		now := time.Now()
		x.endAttempt(f, now)
		pool.Failed(x.backend, &x.Request, f, now.Sub(x.start))
		if f.Reason == fault.ConnectFailed {
			x.pick.Unsent()
		} else if f.BlamesBackend() {
			failed = x.backend
		}
		if !x.mayRetry(f) {
			break
		}
		f = x.sendToNext(f)
	}
	return f
}

func (x *Exchange) relayResponse() fault.Fault {
	length, hasBody := x.resp.Frame(&x.Request)
	content := x.attempt.Content(length)

	x.watch.responding(x.answered(length), x.timeouts.Body)
	x.upload.forgetAtSecondCall()
	if x.route.Mount != nil {
		x.origin.RestorePrefix(x.resp.Fields, x.route.Mount, &x.Request, x.backend.Address)
	}
	x.resp.Fields = x.withSession(x.route.ResponseRules.Apply(route.EndToEnd(x.resp.Fields), &x.origin))
	x.status, x.out = x.resp.Status, x.client.Respond(&x.resp, hasBody)
	var end relayEnd
	x.sent, end = relay(x.out, content, &x.route.ResponseRules, x.watch)
	if !end.failed() && x.uploadGoesOn() {
		if end.writeErr = x.out.Flush(); !end.failed() {
			<-x.upload.done
		}
	}
	x.release(content.Done())

	switch {
	case end.readErr != nil:
		return x.explain(fault.ResponseBroken.Because(end.readErr))
	case end.writeErr != nil:
		return x.explain(fault.ClientClosed.Because(end.writeErr))
	}
	return fault.Fault{}
}

// withSession adds the pool's cookie to the fields of a backend's final response,
// if one is due.
func (x *Exchange) withSession(fields []http1.Field) []http1.Field {
	if cookie := x.route.Pool.Sticky; cookie != nil {
		return x.session.Answer(cookie, fields, x.pick.Token())
	}
	return fields
}

// account ends every request, even one that panicked: it gives the client our own
// answer if there was no other, and counts and logs the result.
func (x *Exchange) account() {
	x.release(false)
	x.upload.forget()
	x.end = time.Now()
	x.endAttempt(x.fault, x.end)
	x.pick.Done()
	x.watch.end()
	if x.route != nil {
		x.caller.descriptors.Charge(-1, 0)
	}

	if x.fault.Failed() {
		x.aborted = x.aborted || x.status != 0 || x.fault.Reason == fault.ClientClosed
		if x.status == 0 {
			x.status = x.failureStatus()
		}
		x.countFault()
		if x.grpc {
			x.aborted = !x.failCall()
		} else if !x.aborted {
			x.sendError()
		}
		x.end = time.Now()
	} else if x.reply != nil {
		x.sendReply(x.reply)
		x.client.AllowWriting(time.Time{})
		x.end = time.Now()
	}
	x.countResponse(x.end)
	if x.config.AccessLog != nil {
		x.logAccess()
	}
}

// InStep reports, during Client.Respond, whether the client's next bytes can be
// trusted to start a request, and its connection has not been interrupted. If the
// request's body has yet to end, Outcome.BodyTaken has the last word.
func (x *Exchange) InStep() bool {
	if x.fault.Failed() && (x.fault.Reason == fault.BadRequest || x.fault.Reason == fault.BadMethod || x.watch.fault().Failed()) {
		return false
	}
	return x.bodyTaken() || x.uploadGoesOn()
}

// recover, deferred, makes a panic the fault of this request alone.
func (x *Exchange) recover() {
	if value := recover(); value != nil {
		x.config.Events.Recovered(value)
		x.fault = fault.InternalError.Because(fmt.Errorf("panic: %v", value))
	}
}
