package forward

import (
	"cmp"
	"errors"
	"net/http"
	"sync"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
	"kwise/proxy/internal/upstream"
)

// discardPoll is how soon discard notices that it is no longer needed.
const discardPoll = 50 * time.Millisecond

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

	up := &direction{dst: backend, src: client, done: make(chan struct{})}
	down := &direction{dst: client, src: backend, done: make(chan struct{})}
	var uploading sync.WaitGroup
	uploading.Go(func() { x.pump(up, down) })
	x.pump(down, up)
	uploading.Wait()
	x.sent = down.moved

	if err := cmp.Or(broke(up.end.readErr), broke(down.end.writeErr)); err != nil && !x.watch.fault().Failed() {
		// The front end does the same for the client.
		socket := backend.Stream.Conn
		socket.AwaitDelivery(socket.Written(), x.tunnelPatience(), x.tunnelPatience())
		return fault.ClientClosed.Because(err)
	}
	if err := cmp.Or(broke(down.end.readErr), broke(up.end.writeErr)); err != nil {
		x.watch.stop(fault.ResponseBroken.Because(err))
	}
	return x.watch.fault()
}

// direction is one way through a tunnel.
type direction struct {
	dst, src *http1.Wire
	moved    int64
	end      relayEnd
	done     chan struct{} // closed when its relay has ended
}

// broke returns err, unless that is only the end of a wait.
func broke(err error) error {
	if sock.DeadlinePassed(err) || errors.Is(err, errInterrupted) {
		return nil
	}
	return err
}

// tunnelPatience is how long the rest of a tunnel may stall once one of its ends may be gone.
func (x *Exchange) tunnelPatience() time.Duration {
	return min(x.route.Timeouts.Tunnel, x.route.Timeouts.Body)
}

// pump relays one direction of a tunnel, and passes its end on as a half-close. All that
// has arrived from a peer is passed on, even if that peer is gone.
func (x *Exchange) pump(d, back *direction) {
	x.relayTunnel(d)
	if !d.end.failed() {
		_ = d.dst.Stream.CloseWrite() // the other direction meets any failure too
		d.dst.Stream.Conn.SetResetOnClose(false)
	}
	x.watch.allow(time.Now(), x.tunnelPatience())
	switch {
	case d.end.readErr != nil: // the way back leads nowhere
		_ = back.src.Stream.Conn.SetReadDeadline(sock.Past)
		_ = back.dst.Stream.Conn.SetWriteDeadline(sock.Past)
	case d.end.writeErr != nil: // src may not read the rest until it has written
		discard(d.src, back.done)
	}
}

func (x *Exchange) relayTunnel(d *direction) {
	defer close(d.done)
	defer func() {
		if value := recover(); value != nil {
			x.config.Events.Recovered(value)
			d.end.readErr = errPanic
			x.watch.stop(fault.InternalError.Because(errPanic))
		}
	}()
	if d.src == x.Request.Tunnel && x.Request.Stream != nil {
		// The client switches protocols only behind its request's body (RFC 9110, 7.8).
		<-x.upload.done
		if d.end = x.upload.end; d.end.failed() {
			return
		}
	}
	d.src.Body.Reset(&d.src.In, http1.UntilClose)
	d.moved, d.end = relay(&d.dst.Out, &d.src.Body, new(route.Rules), x.watch)
}

// discard drops what arrives from src, until that ends or done is closed.
func discard(src *http1.Wire, done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		default:
		}
		src.In.Consume(len(src.In.Buffered()))
		_ = src.Stream.Conn.SetReadDeadline(time.Now().Add(discardPoll))
		if broke(src.In.Fill()) != nil {
			return
		}
	}
}
