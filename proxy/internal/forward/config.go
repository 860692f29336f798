package forward

import (
	"time"

	"kwise/proxy/internal/accesslog"
	"kwise/proxy/internal/broadcast"
	"kwise/proxy/internal/cachestatus"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

// Config is one configuration, in the form that requests use. It never changes
// once published.
type Config struct {
	Table   route.Table // gives an index of Routes
	Routes  []Route
	Trusted route.Trusted
	Events  *fault.Events

	AccessLog *accesslog.Log // nil without one

	// Prove returns the answer to an ACME challenge, if the request is one. It is
	// nil without ACME.
	Prove func(host, target []byte) []byte

	// SecretParameters are the query parameters that are keys, and not to be logged.
	SecretParameters []string
}

// Route is what becomes of the requests that one route takes.
type Route struct {
	Redirect                    *route.Redirect // nil for a route to a pool
	Pool                        *Pool
	Mount                       *route.Mount // nil unless a prefix is stripped
	RequestRules, ResponseRules route.Rules
	MaxBodyBytes                int64 // zero is no limit
	Timeouts                    Timeouts
}

// Timeouts measure stalls, never the total time of a transfer.
type Timeouts struct{ Response, Body, Tunnel time.Duration }

// Pool is where a route's requests go, and where they are counted.
type Pool struct {
	*upstream.Pool
	Keys       []route.Source
	Sticky     *route.SessionCookie // nil without one
	ShowKeys   bool
	Broadcast  broadcast.Rule
	Broadcasts *broadcast.Sender
	Hits       cachestatus.Reader
	Tally      *Tally
}
