package forward

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/fault"
)

// maxPassed bounds the attempts of a request that retry.attempts does not count.
const maxPassed = 16

// neverTimesOut is what the watchdog allows a wait that has a timeout of its own.
const neverTimesOut = 25 * time.Hour

// awaitRoom waits in the pool's queue, for as long as that and the client allow.
// With no backend left at all, it returns last.
func (x *Exchange) awaitRoom(last fault.Fault) (*balancer.Member, fault.Fault) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	x.watch.attach(abortFunc(cancel))
	x.watch.allow(time.Now(), neverTimesOut)
	member, err := x.pick.Wait(ctx)
	switch {
	case err == nil:
		return member, fault.Fault{}
	case errors.Is(err, balancer.ErrNoBackend):
		return nil, last
	}
	return nil, x.explain(fault.BackendsFull.Because(err))
}

// mayRetry reports whether the request goes on to another backend after f.
func (x *Exchange) mayRetry(f fault.Fault) bool {
	pool := x.route.Pool
	switch {
	case pool.MaxAttempts() == 1 || !x.bodyAtHand():
		return false
	case f.Reason == fault.ConnectFailed && x.passed < maxPassed && (x.backend.Spared() || pool.Balancer().HasBackups()):
		x.passed++
		return true
	case x.attempts-x.passed >= pool.MaxAttempts():
		return false
	case f.Reason == fault.ConnectFailed:
		return true // the backend took nothing
	}
	return f.Reason == fault.BackendClosed && x.Request.Replayable() && x.spendRetry()
}

func (x *Exchange) spendRetry() bool {
	allowed := x.route.Pool.SpendRetry()
	if !allowed {
		x.route.Pool.Tally.retriesDenied.Add(1)
	}
	return allowed
}

// refuseStatus drops a response whose status the pool retries, and returns why. The
// client is better off with that response than with ours, so it stays unless a
// retry is safe, is allowed, and has a backend to go to.
func (x *Exchange) refuseStatus() fault.Fault {
	pool, r := x.route.Pool, &x.Request
	replayable := r.Replayable() || r.Idempotent() && x.upload != nil && x.upload.whole.Load()
	if !replayable || x.attempts-x.passed >= pool.MaxAttempts() || !x.pick.HasNext() || !x.spendRetry() {
		return fault.Fault{}
	}
	now := x.answered(0)
	x.release(false)
	x.status = x.resp.Status
	x.endAttempt(fault.Fault{}, now)
	x.status, x.latency = 0, 0
	return fault.BadResponse.Because(fmt.Errorf("status %d", x.resp.Status))
}
