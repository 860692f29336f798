package forward

import (
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/stats"
)

// longBody is the length from which a response may take long to pass on.
const longBody = 64 << 10

// answered notes that a final response of this length begins, and returns the time.
// It comes before any edit of the response's fields.
func (x *Exchange) answered(length int64) time.Time {
	now := time.Now()
	x.latency = max(now.Sub(x.began), 1)
	if x.resp.Status != http.StatusSwitchingProtocols {
		x.cache = x.route.Pool.Hits.Read(&x.Request, &x.resp, &x.backend.Cache)
	}
	x.pick.Answered()
	if length < 0 || length >= longBody {
		x.pick.Streaming()
	}
	return now
}

// endAttempt tells the balancer how the attempt under way ended, if there is one.
func (x *Exchange) endAttempt(f fault.Fault, now time.Time) {
	if x.began.IsZero() {
		return
	}
	o := stats.Outcome{Status: x.status, Bytes: x.sent, Latency: x.latency, Busy: now.Sub(x.began), Cache: x.cache}
	switch f.Reason {
	case fault.ConnectFailed, fault.BackendClosed, fault.BadResponse:
		o.Broken = !fault.IsShortage(f.Cause)
		if !o.Broken && !x.hogged(f.Cause) {
			x.pick.Starved()
		}
	case fault.ResponseBroken:
		o.Broken = x.status != http.StatusSwitchingProtocols // tunnels often end by a reset
	case fault.BodyTimeout:
		o.Broken = x.status != http.StatusSwitchingProtocols && x.resp.Length > 0 // a stream may fall quiet
	case fault.ResponseTimeout:
		o.Broken, o.Latency = true, o.Busy
	case fault.ClientClosed, fault.DeadlinePassed:
		if x.status == 0 && x.bodyTaken() {
			o.Latency = o.Busy // the answer would have taken longer
		}
	default:
	}
	x.began, x.cache = time.Time{}, 0
	x.pick.Ended(o, now)
}
