package forward

import (
	"log/slog"
	"time"

	"kwise/proxy/internal/accesslog"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/route"
)

func (x *Exchange) countFault() {
	if x.route == nil {
		x.config.Events.Refuse(x.fault, x.origin.Client)
		return
	}
	x.route.Pool.Tally.faults.Count(x.fault.Reason)
	x.logFault(x.fault, "request failed")
}

// countResponse counts the status and latency, once: a tunnel's at its start.
func (x *Exchange) countResponse(now time.Time) {
	if x.route != nil && !x.counted {
		x.counted = true
		x.route.Pool.Tally.observe(x.caller.serial, x.status, now.Sub(x.start))
	}
}

func (x *Exchange) logFault(f fault.Fault, message string) {
	attrs := []slog.Attr{slog.String("pool", x.route.Pool.Name()), slog.String("client", string(x.origin.Client))}
	if x.backend != nil {
		attrs = append(attrs, slog.String("backend", x.backend.Name))
	}
	if x.status != 0 {
		attrs = append(attrs, slog.Int("status", x.status))
	}
	x.route.Pool.Tally.faults.Log(x.config.Events.Log, f, message, attrs...)
}

// loggedRequest is the part of a request that forwarding may rewrite.
type loggedRequest struct{ host, target, referer, userAgent []byte }

func (x *Exchange) logAccess() {
	line := accesslog.Line{
		Start: x.start, End: x.end, Client: x.origin.Client, Method: x.Request.Method, Protocol: x.Request.Protocol,
		Status: x.status, Bytes: x.sent, Reason: x.fault.Reason, Keyed: len(x.key) > 0, RequestID: x.origin.RequestID(),
	}
	if line.Keyed {
		line.Fingerprint = x.route.Pool.Balancer().Fingerprint(x.key)
	}
	r := &x.logged
	line.Host, line.Target, line.Referer, line.UserAgent = r.host, r.target, r.referer, r.userAgent
	*r = loggedRequest{}
	if !x.config.AccessLog.Samples(&line) {
		return
	}
	for _, name := range x.config.SecretParameters {
		line.Target, line.Referer = route.Redact(line.Target, name), route.Redact(line.Referer, name)
	}
	if x.route != nil {
		if line.Pool = x.route.Pool.Name(); x.route.Pool.ShowKeys {
			line.Key = x.key
		}
	}
	if x.backend != nil {
		line.Backend, line.Epoch, line.Attempts, line.Diverted = x.backend.Name, x.pick.Epoch(), x.attempts, x.pick.Diverted().String()
	}
	x.config.AccessLog.Write(&line)
}
