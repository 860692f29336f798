package forward

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/broadcast"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/route"
)

var (
	errMayNotBroadcast  = errors.New("this client may not use this method")
	errBroadcastTooLong = fmt.Errorf("a request for every backend may have a body of at most %d KiB", broadcast.MaxBody>>10)
)

// broadcast sends the request to every backend of its pool. If it gets that far, it
// leaves the answer in x.reply.
func (x *Exchange) broadcast() fault.Fault {
	r, pool := &x.Request, x.route.Pool
	client, _ := netip.ParseAddr(string(x.origin.Client))
	if !pool.Broadcast.Allows(client) {
		return fault.Forbidden.Because(errMayNotBroadcast)
	}
	r.Tunnel, r.Client = nil, x.origin.Client
	x.origin.Rewrite(r, &x.route.RequestRules, x.route.Mount)
	body := shortBody{holder: x.watch.holder}
	defer body.free()
	whole, f := x.wholeRequest(&body)
	if f.Failed() {
		return f
	}
	members := pool.Balancer().Members()
	if len(members) == 0 {
		return fault.NoBackend.Because(balancer.ErrNoBackend)
	}
	tracking := len(members) * broadcast.BytesPerBackend
	x.watch.holder.AddOverhead(tracking)
	defer x.watch.holder.AddOverhead(-tracking)

	// Many purgers leave without waiting for the answer, so only a shutdown or a
	// shortage cuts this short.
	ctx, cancel := context.WithTimeout(context.Background(), x.timeouts.Response)
	defer cancel()
	x.watch.allow(time.Now(), neverTimesOut)
	x.watch.attach(onCutShort{x.caller, cancel})
	result := pool.Broadcasts.Send(ctx, client, x.caller.descriptors, whole, members)
	x.watch.attach(nil)
	return x.answerBroadcast(result)
}

// onCutShort aborts only for Caller.CutShort and Shed, and when the caller's descriptors are
// revoked. The watchdog holds its lock during Abort.
type onCutShort struct {
	caller *Caller
	cancel func()
}

func (o onCutShort) Abort() {
	if o.caller.watch.cut.Failed() || o.caller.descriptors.Revoked() {
		o.cancel()
	}
}

// wholeRequest returns a copy of the request that has all of its body. A Stream is
// read into body.
func (x *Exchange) wholeRequest(body *shortBody) (*http1.Request, fault.Fault) {
	r := x.Request
	if r.Length > broadcast.MaxBody || len(r.Whole) > broadcast.MaxBody {
		return nil, fault.BodyTooLarge.Because(errBroadcastTooLong)
	}
	expects := len(r.Field("expect")) > 0
	r.Fields = slices.DeleteFunc(slices.Clone(r.Fields), func(f http1.Field) bool { return f.Kind == http1.Expect || f.Kind == http1.Trailer })
	if r.Stream == nil {
		return &r, fault.Fault{}
	}

	x.watch.allow(time.Now(), x.timeouts.Body)
	if expects {
		if err := x.client.Inform(&http1.Response{Status: http.StatusContinue, Reason: []byte("Continue")}); err != nil {
			x.aborted = true
			return nil, fault.ClientClosed.Because(err)
		}
	}
	x.upload = x.newUpload(false)
	x.upload.start(body, x.watch, x.config.Events)
	<-x.upload.done
	switch end := x.upload.end; {
	case end.readErr != nil:
		return nil, x.explain(fault.ClientClosed.Because(end.readErr))
	case end.writeErr != nil:
		return nil, x.explain(fault.BodyTooLarge.Because(end.writeErr))
	}
	r.Stream, r.Whole, r.Length = nil, body.bytes, int64(len(body.bytes))
	return &r, fault.Fault{}
}

// shortBody is an http1.Sink that keeps what it is sent, and counts that as memory held.
type shortBody struct {
	bytes  []byte
	holder *memory.Holder
}

func (b *shortBody) Send(piece []byte) error {
	if len(b.bytes)+len(piece) > broadcast.MaxBody {
		return errBroadcastTooLong
	}
	before := cap(b.bytes)
	b.bytes = append(b.bytes, piece...)
	b.holder.AddOverhead(cap(b.bytes) - before)
	return nil
}

func (b *shortBody) free() { b.holder.AddOverhead(-cap(b.bytes)) }

func (*shortBody) Flush() error            { return nil }
func (*shortBody) End([]http1.Field) error { return nil }

func (x *Exchange) answerBroadcast(result broadcast.Result) fault.Fault {
	if result.Failed > 0 {
		x.fault = fault.BroadcastFailed.Because(fmt.Errorf("%d of %d backends did not do it", result.Failed, result.Failed+result.Done))
	}
	if r := result.Response; r != nil {
		fields := slices.DeleteFunc(route.EndToEnd(r.Fields), func(f http1.Field) bool { return f.Is("date") || f.Kind == http1.Trailer })
		x.reply = &reply{r.Status, fields, r.Body, &x.route.ResponseRules}
	} else {
		x.reply = x.errorReply()
	}
	counts := fmt.Sprintf("done=%d, failed=%d, out=%d", result.Done, result.Failed, result.Out)
	x.reply.fields = append(x.reply.fields, http1.NewField("Kwise-Broadcast", counts))
	return x.fault
}
