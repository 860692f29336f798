// Package loadtest sends keyed HTTP/1.1 requests to a server and measures the
// replies. It also provides backends to send them to.
//
// A closed loop sends on each connection as soon as its last reply has come,
// and so finds the highest rate. It understates latency, because a stalled
// server is sent nothing. An open loop keeps to a fixed schedule and measures
// each request from when it was due, so a stall delays all that fall within it.
package loadtest

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net/http"
	"time"

	"kwise/loadtest/keys"
)

// The limits of a run.
const (
	maxConnections = 50_000
	maxRate        = 1e8
	maxDuration    = 24 * time.Hour
	maxTimeout     = time.Hour

	// MaxBodyBytes bounds the body of a request, and of a Backend's reply.
	MaxBodyBytes = 64 << 20
)

// Options describes a run. Only URL is required.
type Options struct {
	URL    string      // http or https; a user and password become basic authentication
	Method string      // default GET, or POST with a Body
	Header http.Header // may set Host, but no framing field
	Body   []byte
	TLS    *tls.Config // nil verifies against the system's roots

	// Keys gives each request its key, and ends the run when it ends. With
	// nil, requests have no key. If a call of Next is still blocked when the
	// run is over, Run returns without waiting for it.
	Keys keys.Source

	// KeyIn says where the key goes: "header:NAME", "cookie:NAME",
	// "query:NAME", "path" or "uri". The default is "header:X-Key".
	KeyIn string

	Connections int           // each has one request in flight at most; default 64
	Rate        float64       // requests a second in an open loop; 0 is a closed loop
	Duration    time.Duration // of sending; default 10s
	Requests    int64         // stop after this many, if that is sooner; 0 is no limit
	Timeout     time.Duration // for one whole exchange; default 10s

	// Progress is called about once a second, on the goroutine that called Run.
	Progress func(Result)
}

func (o Options) withDefaults() (Options, error) {
	o.KeyIn = cmp.Or(o.KeyIn, "header:X-Key")
	o.Connections = cmp.Or(o.Connections, 64)
	o.Duration = cmp.Or(o.Duration, 10*time.Second)
	o.Timeout = cmp.Or(o.Timeout, 10*time.Second)
	if len(o.Body) > 0 {
		o.Method = cmp.Or(o.Method, http.MethodPost)
	}
	o.Method = cmp.Or(o.Method, http.MethodGet)

	switch {
	case o.Connections < 1 || o.Connections > maxConnections:
		return o, fmt.Errorf("connections must be from 1 to %d, not %d", maxConnections, o.Connections)
	case !(o.Rate >= 0 && o.Rate <= maxRate):
		return o, fmt.Errorf("the rate must be from 0 to %.0f a second, not %v", maxRate, o.Rate)
	case o.Duration < 0 || o.Duration > maxDuration:
		return o, fmt.Errorf("the duration must be above 0 and at most 24h, not %v", o.Duration)
	case o.Timeout < 0 || o.Timeout > maxTimeout:
		return o, fmt.Errorf("the timeout must be above 0 and at most 1h, not %v", o.Timeout)
	case o.Requests < 0:
		return o, fmt.Errorf("the number of requests cannot be negative, as %d is", o.Requests)
	case len(o.Body) > MaxBodyBytes:
		return o, fmt.Errorf("the body is larger than %d MiB", MaxBodyBytes>>20)
	}
	return o, nil
}
