package proxy

import (
	"errors"
	"net/http"
	"runtime/debug"
	"slices"
	"time"

	"kwise/proxy/internal/http1"
)

var errNoProtocol = errors.New("101 without an Upgrade field")

// tunnel passes the 101 on, and then bytes both ways until both ways have ended.
func (x *exchange) tunnel() fault {
	protocols := slices.DeleteFunc(slices.Clone(x.resp.Fields), func(f http1.Field) bool { return f.Kind != http1.Upgrade })
	if len(protocols) == 0 {
		return fault{badResponse, errNoProtocol}
	}
	client, backend := x.req.tunnel, &x.upstream.(*backendConn).wire

	client.out.StatusLine(x.resp.Status, x.resp.Reason)
	client.out.Fields(x.route.responseRules.apply(endToEnd(x.resp.Fields)))
	client.out.Fields(append(protocols, connectionUpgrade))
	client.out.EndHead(http1.UntilClose)
	x.status = http.StatusSwitchingProtocols
	x.countResponse(time.Now())
	x.watch.tunnelling(x.route.Timeouts.Tunnel)

	done := make(chan struct{})
	go func() {
		defer close(done)
		x.pump(backend, client, clientClosed, responseBroken)
	}()
	x.sent = x.pump(client, backend, responseBroken, clientClosed)
	<-done
	return x.watch.fault()
}

// pump relays one direction of a tunnel, and passes its end on as a half-close.
func (x *exchange) pump(dst, src *wire, readFault, writeFault reason) int64 {
	defer func() {
		if value := recover(); value != nil {
			x.server.recovered(value, debug.Stack())
			x.watch.stop(fault{internalError, errPanic})
		}
	}()
	src.body.Reset(&src.in, http1.UntilClose)
	moved, end := relay(&dst.out, &src.body, new(headerRules), x.watch)
	switch {
	case end.readErr != nil:
		x.watch.stop(fault{readFault, end.readErr})
	case end.writeErr != nil:
		x.watch.stop(fault{writeFault, end.writeErr})
	default:
		_ = dst.stream.CloseWrite() // the other direction meets any failure too
		// This peer may be gone altogether, so the rest gets less patience.
		x.watch.allow(time.Now(), min(x.route.Timeouts.Tunnel, x.route.Timeouts.Body))
	}
	return moved
}
