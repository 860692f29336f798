package forward

import (
	"errors"
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

var errNoProtocol = errors.New("101 without an Upgrade field")

// tunnel passes the 101 on, and then bytes both ways until both ways have ended.
func (x *Exchange) tunnel() fault.Fault {
	fields, named := x.route.ResponseRules.Upgraded(x.resp.Fields, &x.origin)
	if !named {
		return fault.BadResponse.Because(errNoProtocol)
	}
	client, backend := x.Request.Tunnel, upstream.Tunnel(x.attempt)

	client.Out.StatusLine(x.resp.Status, x.resp.Reason)
	client.Out.Fields(x.withSession(fields))
	client.Out.EndHead(http1.UntilClose)
	x.status = http.StatusSwitchingProtocols
	x.countResponse(x.answered(http1.UntilClose))
	x.watch.tunnelling(x.route.Timeouts.Tunnel)

	// A tunnel has no framing, so only a reset can show that a direction was cut short.
	client.Stream.Conn.SetResetOnClose(true)
	backend.Stream.Conn.SetResetOnClose(true)

	done := make(chan struct{})
	go func() {
		defer close(done)
		if x.finishUpload() {
			x.pump(backend, client, fault.ClientClosed, fault.ResponseBroken)
		}
	}()
	x.sent = x.pump(client, backend, fault.ResponseBroken, fault.ClientClosed)
	<-done
	return x.watch.fault()
}

// finishUpload waits for the rest of the request's body, since the client switches
// protocols only behind that (RFC 9110, 7.8). It reports whether all of it was sent.
func (x *Exchange) finishUpload() bool {
	if x.Request.Stream == nil {
		return true
	}
	<-x.upload.done
	if err := x.upload.end.writeErr; err != nil {
		x.watch.stop(fault.ResponseBroken.Because(err))
	}
	return !x.upload.end.failed()
}

// pump relays one direction of a tunnel, and passes its end on as a half-close.
func (x *Exchange) pump(dst, src *http1.Wire, readFault, writeFault fault.Reason) int64 {
	defer func() {
		if value := recover(); value != nil {
			x.config.Events.Recovered(value)
			x.watch.stop(fault.InternalError.Because(errPanic))
		}
	}()
	src.Body.Reset(&src.In, http1.UntilClose)
	moved, end := relay(&dst.Out, &src.Body, new(route.Rules), x.watch)
	switch {
	case end.readErr != nil:
		x.watch.stop(readFault.Because(end.readErr))
	case end.writeErr != nil:
		x.watch.stop(writeFault.Because(end.writeErr))
	default:
		_ = dst.Stream.CloseWrite() // the other direction meets any failure too
		dst.Stream.Conn.SetResetOnClose(false)
		// This peer may be gone altogether, so the rest gets less patience.
		x.watch.allow(time.Now(), min(x.route.Timeouts.Tunnel, x.route.Timeouts.Body))
	}
	return moved
}
