package proxy

import (
	"io"
	"log/slog"
	"net/netip"
	"time"

	"kwise/balancer"
)

// Options describes a Server. Throughout, a zero value selects the default
// that its field names, and nothing may be changed once it has been handed to
// New or Reload.
type Options struct {
	Listeners []Listener
	Pools     []Pool

	// Routes may be empty when there is exactly one pool.
	Routes []Route

	// TrustedProxies lists the peers whose forwarding headers and PROXY
	// protocol headers are believed.
	TrustedProxies []netip.Prefix

	ACME      ACME
	Limits    Limits
	AccessLog AccessLog

	// Logger receives events; nil discards them. Reload keeps the first one.
	Logger *slog.Logger
}

// Listener is one address that clients connect to.
type Listener struct {
	Address string

	// Certificates turns TLS on, with HTTP/2 offered by ALPN. A client gets
	// the first certificate that suits its server name, or else the first.
	Certificates []KeyPair

	// ACMENames turns TLS on too. Each name is served a certificate of its own,
	// which is obtained and renewed as Options.ACME says.
	ACMENames []string

	// MinTLSVersion is tls.VersionTLS12 (the default) or tls.VersionTLS13.
	MinTLSVersion uint16

	// H2C also accepts HTTP/2 with prior knowledge on a listener without TLS.
	H2C bool

	// ProxyProtocol requires a PROXY header, version 1 or 2, from the peers
	// in TrustedProxies. Other peers are served as direct clients.
	ProxyProtocol bool
}

// KeyPair names the PEM files of a certificate chain and its private key.
// They are read by New, by every Reload, and whenever they change.
type KeyPair struct {
	CertFile, KeyFile string
}

// Pool is a set of backends and the way requests are spread over them.
type Pool struct {
	// Balancer holds the pool's name, hash, schedule and statistics settings.
	// The Server fills in its Sticky, Backends, Caller and Logger.
	Balancer balancer.Options

	// Backends and Discovery add up; at least one must be given.
	Backends  []Backend
	Discovery Discovery

	// Resolve governs the lookups of the host names in Backends.
	Resolve Resolve

	// Keys lists the key sources, of which the first present wins. The
	// default is the client's address, or none if Balancer.Keyless is set to
	// other than balancer.Random.
	Keys []KeySource

	Sticky    Sticky
	Broadcast Broadcast

	// HitHeader names the response header that tells cache hits from misses, or
	// is "off". The default is whichever the nearest cache sends of Cache-Status,
	// X-Cache, X-Cache-Status, CF-Cache-Status and X-Varnish, or else Age.
	HitHeader string

	// Protocol is what the backends speak. The default is HTTP1.
	Protocol Protocol

	// TLS applies to the backends that are reached over TLS.
	TLS BackendTLS

	Health      Health
	Retry       Retry
	Connections Connections
}

// Protocol is a version of HTTP spoken to backends.
type Protocol string

const (
	// HTTP1 is HTTP/1.1.
	HTTP1 Protocol = "http1"
	// HTTP2 is negotiated by ALPN over TLS, and assumed without TLS.
	HTTP2 Protocol = "http2"
)

// Backend is one server of a pool.
type Backend struct {
	Name    string  // what keys are placed by; the default is Address
	Address string  // host:port, or unix:/path/of/socket
	TLS     bool    // connect with TLS, and verify the certificate
	Weight  float64 // default 1

	// A Backup is no key's home, and gets only the requests that no other
	// backend is available for.
	Backup bool

	// MaxRequests limits its requests in flight; the default is no limit. Others
	// go down their key's order, and then wait: see balancer.Options.QueueSize.
	MaxRequests int
}

// Resolve says how host names are followed. Lookups happen in the background, by
// the system's hosts file and search list, and a failed one keeps the last answer.
type Resolve struct {
	Resolver string        // ip:port of a DNS server; the default is the system's
	Interval time.Duration // between lookups; default 5s
	Timeout  time.Duration // for one lookup; default 5s
}

// BackendTLS says how backends are verified, and how kwise proves itself to
// them. The files are read by New and by every Reload.
type BackendTLS struct {
	CAFile     string  // PEM roots; the default is the system's
	ServerName string  // name to verify; the default is the backend's host
	Client     KeyPair // optional client certificate
}

// Discovery finds backends in DNS. It is off while Name is empty.
type Discovery struct {
	Name     string
	Type     RecordType    // default RecordIP
	Port     int           // required unless Type is RecordSRV
	TLS      bool          // as Backend.TLS
	Resolver string        // ip:port of a DNS server; the default is the system's
	Interval time.Duration // between lookups; default 10s
	Timeout  time.Duration // for one lookup; default 5s

	MaxRequests int // as Backend.MaxRequests, for each that is found
}

// RecordType selects the DNS records that Discovery asks for.
type RecordType string

// A backend found by address is named ip:port. One found by SRV is named
// target:port, so it keeps its keys when its address changes.
const (
	RecordIP   RecordType = "ip" // A and AAAA
	RecordA    RecordType = "a"
	RecordAAAA RecordType = "aaaa"
	RecordSRV  RecordType = "srv"
)

// Health says when a backend stops and resumes getting requests.
type Health struct {
	// Probe turns active checks on.
	Probe    Probe
	Path     string        // of an HTTP probe; default "/"
	Host     string        // of an HTTP probe; the default is the backend's address
	Statuses []int         // that pass an HTTP probe; the default is 200 to 399
	Service  string        // that a gRPC probe asks about; the default is the whole server
	Interval time.Duration // between probes; default 2s
	Timeout  time.Duration // for one probe; default 2s
	Rise     int           // passes in a row that bring a backend back, if it has passed before; default 2
	Fall     int           // failures in a row that take it out, likewise; default 3

	// Port has probes go there in place of the backend's own. They then use
	// HTTP/1.1 for ProbeHTTP, and TLS only if that is set here.
	Port int
	TLS  bool

	// EjectAfter requests in a row that get no response take a backend out
	// for EjectFor, if the fault is shown to be its own and not the requests'.
	// The defaults are 3 and 10s; a negative EjectAfter turns ejection off.
	EjectAfter int
	EjectFor   time.Duration

	// MaxEjected is the share of the backends that may be ejected at a time, in
	// (0, 1]; default 0.5. One always may be, unless it is the last available.
	MaxEjected float64

	// EjectStatuses lists the statuses that count as no response for ejection.
	EjectStatuses []int
}

// Probe is a kind of active health check.
type Probe string

// The kinds of probe. With NoProbe only failed requests take a backend out.
const (
	NoProbe   Probe = ""
	ProbeTCP  Probe = "tcp"
	ProbeHTTP Probe = "http"
	ProbeGRPC Probe = "grpc" // gRPC's health checking protocol, over HTTP/2 in any pool
)

// Retry limits how often a failed request moves down its key's backend order.
// A request is sent again only if none of it was sent, or if its method is
// idempotent and its whole body is still at hand.
type Retry struct {
	// Attempts counts the backends tried, the first included. The default is
	// 3, and 1 turns retries off.
	Attempts int

	// Budget is the share of a pool's requests that may be sent a second
	// time, in (0, 1]. The default is 0.2. A failure to connect puts no load
	// on a backend, so it spends none of the budget.
	Budget float64

	// Statuses lists those whose responses are dropped for a retry, where one
	// is safe and allowed and has a backend to go to.
	Statuses []int
}

// Connections governs the connections to each backend.
type Connections struct {
	ConnectTimeout time.Duration // TCP and TLS together; default 3s
	IdleTimeout    time.Duration // before an unused one is closed; default 60s
	MaxIdle        int           // kept for each backend; default 1024
	MaxAge         time.Duration // after which one gets no more requests; the default is no limit
}

// Timeouts measure stalls, never the total time of a transfer.
type Timeouts struct {
	Response time.Duration // from the end of the request to the response head; default 60s
	Body     time.Duration // without progress in a body, either way; default 60s
	Tunnel   time.Duration // without traffic after an upgrade; default 1h
}

// Limits protects the server from its clients.
type Limits struct {
	// MaxHeadBytes bounds a request or response head. The default is 32 KiB,
	// the range 1 KiB to 1 MiB. Changing it needs a restart.
	MaxHeadBytes int

	// MaxConnections bounds the open client connections; further clients wait,
	// or take the place of a connection of a client that holds many more. The
	// default is 16384.
	MaxConnections int

	// HeadTimeout bounds the whole of a request head, and each of the PROXY
	// header and the TLS handshake. The default is 10s.
	HeadTimeout time.Duration

	// IdleTimeout closes a client connection between requests; default 75s.
	IdleTimeout time.Duration

	// Memory bounds the bytes that the Server holds for all clients together. Near
	// it, windows shrink, and the stalled requests of the connections that hold
	// most are ended. The least is 16 MiB. The default is a third of the cgroup's
	// or the machine's memory, and at most half of the Go runtime's limit.
	Memory int64
}

// AccessLog writes a line for each request. Requests never wait for it: lines
// that the writer cannot keep up with are dropped and counted.
type AccessLog struct {
	// Path is a file to append to, opened by New and again by every Reload.
	// Writer is used when Path is empty. With neither, nothing is logged.
	Path   string
	Writer io.Writer

	Format LogFormat // default LogJSON

	// Sample is the share of keys that are logged, each with all of its
	// requests, in (0, 1]. The default is 1.
	Sample float64
}

// LogFormat is a layout of access log lines.
type LogFormat string

// The access log formats.
const (
	LogJSON     LogFormat = "json"
	LogCombined LogFormat = "combined"
)
