package upstream

import (
	"crypto/tls"
	"strings"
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
	Resolve   Resolve
	Link      Link
	TLS       *tls.Config
	Jobs      Jobs
	Health    Health
	Retry     Retry
}

// Endpoint is a backend as configured or discovered.
type Endpoint struct {
	Name, Address string
	TLS           bool
	Role
	serverName string // to verify over TLS, if not the host of Address
}

// Role is the part of an Endpoint that is the balancer's business, and that its
// connections do not depend on.
type Role struct {
	Weight               float64
	Standby, MaxRequests int
}

// Backup is the Standby of a listed backup, which comes after every SRV priority.
const Backup = 1 << 16

// SocketPath returns the path in an address such as unix:/run/app.sock, or "".
// With a number after it, unix is a host like any other.
func SocketPath(address string) string {
	if path, ok := strings.CutPrefix(address, "unix:"); ok && strings.Trim(path, "0123456789") != "" {
		return path
	}
	return ""
}

// Discovery is off while its Name is empty.
type Discovery struct {
	discovery.Query
	TLS         bool
	Interval    time.Duration
	MaxRequests int
}

// Resolve says how the names of listed backends are looked up.
type Resolve struct {
	Resolver          string
	Interval, Timeout time.Duration
}

// Link is what a pool's connections depend on, apart from the address.
type Link struct {
	HTTP2          bool
	TLSDigest      [32]byte // of the TLS settings and files
	ConnectTimeout time.Duration
	IdleTimeout    time.Duration
	MaxAge         time.Duration
	MaxIdle        int
	MaxHeadBytes   int
}

// Health says when a backend stops and resumes getting requests.
type Health struct {
	Probe               Probe
	Path, Host, Service string
	Statuses            []int
	Port                int
	TLS                 bool
	Interval, Timeout   time.Duration
	Rise, Fall          int
	EjectAfter          int
	EjectFor            time.Duration
	MaxEjected          float64
	EjectStatuses       []int
}

// Probe is a kind of active health check.
type Probe string

const (
	noProbe   Probe = ""
	probeTCP  Probe = "tcp"
	probeGRPC Probe = "grpc"
)

// Retry limits how often a request is sent again.
type Retry struct {
	Attempts int
	Budget   float64
	Statuses []int
}
