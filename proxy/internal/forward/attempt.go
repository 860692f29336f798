package forward

import (
	"context"
	"errors"
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

var errUnaskedFor = errors.New("101 to a request that asked for no upgrade")

// via is the choice of connections for an attempt.
type via uint8

const (
	anyConn via = iota
	ownConn     // a new one that no other request shares
)

// resend sends the request to the same backend again if f is only the fault of a
// connection, which says nothing about the backend's health.
func (x *Exchange) resend(f fault.Fault) fault.Fault {
	if upstream.Refused(f) && x.bodyAtHand() {
		f = x.outcome(x.send(anyConn))
	}
	// The backend may have closed the connection just as the request left, or over another
	// request, which is being repeated too. One that recycles its connections takes their
	// first requests.
	lost := f.Reason == fault.BackendClosed && x.reused && x.Request.Idempotent()
	if (lost || upstream.Refused(f)) && x.bodyAtHand() {
		f = x.outcome(x.send(ownConn))
	}
	return f
}

// send starts an attempt on x.backend.
func (x *Exchange) send(choice via) fault.Fault {
	x.sends++
	x.reused, x.Request.Client = false, x.origin.Client
	x.attempt = x.resumeLogin()
	if x.attempt == nil && choice == anyConn {
		x.attempt = x.backend.Reuse(&x.Request)
	}
	connects := x.attempt == nil
	switch {
	case connects:
		if err := x.connect(choice == ownConn); errors.Is(err, upstream.ErrCrowded) {
			x.pick.Unsent()
			return fault.BackendsFull.Because(err)
		} else if err != nil {
			return fault.ConnectFailed.Because(err)
		}
	case x.sends == 1:
		x.watch.allow(x.began, x.firstWait())
	default:
		x.watch.allow(time.Now(), x.firstWait())
	}
	x.chargeAttempt(upstream.Exclusive(x.attempt))
	x.watch.attach(x.attempt)
	sink := x.attempt.Send(&x.Request)
	if connects {
		x.watch.allow(time.Now(), x.firstWait())
	}
	if sink != nil {
		x.pick.Streaming() // the wait may be for the client
		x.startUpload(sink)
	}
	return fault.Fault{}
}

// startUpload relays the request's body from its start, even if an earlier attempt
// has read some of it.
func (x *Exchange) startUpload(sink http1.Sink) {
	if x.upload == nil {
		x.upload = x.newUpload(x.backend.MayRefuse(&x.Request))
	} else {
		x.client.ResumeReading()
	}
	x.upload.start(sink, x.watch, x.config.Events)
}

// connect lets the connect timeout run out before the watchdog's, so that another
// backend is tried.
func (x *Exchange) connect(alone bool) (err error) {
	// Requests that wait for an HTTP/2 connection mostly wait for the same one.
	booked := x.chargeAttempt(alone || !x.backend.MayRefuse(&x.Request))
	if err := x.caller.descriptors.BeginDial(booked); err != nil {
		return err
	}
	defer x.caller.descriptors.EndDial(booked)

	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	x.watch.attach(abortFunc(cancel))
	x.watch.allow(time.Now(), x.backend.ConnectTimeout()+x.timeouts.Response)
	x.attempt, err = x.backend.Connect(ctx, &x.Request, alone)
	return err
}

// outcome waits for the response to an attempt whose start ended in f.
func (x *Exchange) outcome(f fault.Fault) fault.Fault {
	if !f.Failed() {
		f = x.awaitResponse()
	}
	if !f.Failed() {
		return f
	}
	x.reused = x.attempt != nil && x.attempt.Reused()
	x.release(false)
	return x.explain(f)
}

// firstWait is how long an attempt may stall once it has a connection.
func (x *Exchange) firstWait() time.Duration {
	if x.Request.Stream != nil {
		return x.timeouts.Body
	}
	return x.timeouts.Response
}

func (x *Exchange) awaitResponse() fault.Fault {
	for interim := 0; ; interim++ {
		if f := x.attempt.Head(&x.resp); f.Failed() {
			if interim > 0 {
				f.Reason = fault.BadResponse // the backend has begun to answer: no retry
			}
			return f
		}
		switch {
		case x.resp.Status == http.StatusSwitchingProtocols && x.Request.Tunnel == nil:
			return fault.BadResponse.Because(errUnaskedFor)
		case x.resp.Status == http.StatusSwitchingProtocols || x.resp.Status >= http.StatusOK:
			return x.noteChallenge()
		case interim == upstream.MaxInterim:
			return fault.BadResponse.Because(upstream.ErrInterim)
		}
		x.resp.Fields = route.EndToEnd(x.resp.Fields)
		if err := x.client.Inform(&x.resp); err != nil {
			x.aborted = true
			return fault.ClientClosed.Because(err)
		}
	}
}

// release ends the current attempt, if there is one, and its upload. It is
// complete if the backend's response was read to its end.
func (x *Exchange) release(complete bool) {
	x.chargeAttempt(false)
	if x.attempt == nil {
		return
	}
	attempt, clean := x.attempt, complete && !x.resp.Close
	x.attempt = nil
	x.watch.attach(nil)
	if u := x.upload; u != nil && x.Request.Stream != nil {
		attempt.StopSending()
		u.join(x.client, &x.Request)
		clean = clean && !u.end.failed()
	}
	if !clean || !x.keepLogin(attempt) {
		attempt.Release(clean)
	}
}

// explain looks behind f, which may only be the effect of the watchdog's fault,
// or of a client that stalled in its upload.
func (x *Exchange) explain(f fault.Fault) fault.Fault {
	stopped := x.watch.fault()
	awaitingClient := x.upload != nil && x.upload.end.readErr != nil
	switch {
	case stopped.Reason == fault.ResponseTimeout && awaitingClient, stopped.Reason == fault.BodyTimeout && f.Reason == fault.ClientClosed:
		return fault.ClientTimeout.Because(stopped.Cause)
	case stopped.Failed():
		return stopped
	case x.grpc && x.watch.overdue():
		return fault.DeadlinePassed.Because(errDeadline) // the backend noticed first
	case awaitingClient:
		f.Cause = fault.Excuse(f.Cause)
	}
	return f
}
