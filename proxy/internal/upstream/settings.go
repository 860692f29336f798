package upstream

import (
	"crypto/tls"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/discovery"
)

// Settings describes a pool, with no value left to a default. Package proxy
// documents the fields.
type Settings struct {
	Balancer  balancer.Options // without Backends and Logger
	Backends  []Endpoint
	Discovery Discovery
	Link      Link
	TLS       *tls.Config
	Health    Health
	Retry     Retry
}

// Endpoint is a backend as configured or discovered.
type Endpoint struct {
	Name, Address string
	TLS           bool
	Weight        float64
	serverName    string // to verify over TLS, if not the host of Address
}

// Discovery is off while its Name is empty.
type Discovery struct {
	discovery.Query
	TLS      bool
	Interval time.Duration
}

// Link is what a pool's connections depend on, apart from the address.
type Link struct {
	HTTP2          bool
	TLSDigest      [32]byte // of the TLS settings and files
	ConnectTimeout time.Duration
	IdleTimeout    time.Duration
	MaxIdle        int
	MaxHeadBytes   int
}

// Health says when a backend stops and resumes getting requests.
type Health struct {
	Probe             Probe
	Path, Host        string
	Statuses          []int
	Interval, Timeout time.Duration
	Rise, Fall        int
	EjectAfter        int
	EjectFor          time.Duration
	MaxEjected        float64
}

// Probe is a kind of active health check.
type Probe string

const (
	noProbe  Probe = ""
	probeTCP Probe = "tcp"
)

// Retry limits how often a request is sent again.
type Retry struct {
	Attempts int
	Budget   float64
}
