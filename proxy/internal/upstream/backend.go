package upstream

import (
	"crypto/tls"
	"net/url"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/cachestatus"
)

// Backend is a server and the connections to it. It lasts through reloads until
// its address or link changes.
type Backend struct {
	// What every request touches comes first: in a large pool it is not in the cache.
	http2     *http2Conns               // nil for HTTP/1.1
	suspicion atomic.Pointer[suspicion] // nil unless its latest attempt failed
	retired   atomic.Bool               // its name may now be another server's
	Cache     cachestatus.Habits        // what its responses have shown
	host      *host                     // nil unless Address has a name to look up
	idle      idleConns

	Endpoint
	link   Link
	tls    *tls.Config // nil without TLS
	probes probeState

	consentsSilently atomic.Bool // it sends nothing on accepting our certificate
}

func newBackend(e Endpoint, s *Settings) *Backend {
	link := s.Link
	b := &Backend{Endpoint: e, link: link}
	b.idle.room = link.MaxIdle
	if e.TLS {
		b.tls = s.TLS.Clone()
		if b.tls.ServerName == "" {
			b.tls.ServerName = e.serverName
		}
		if b.tls.ServerName == "" {
			b.tls.ServerName = (&url.URL{Host: b.authority()}).Hostname()
		}
	}
	if link.HTTP2 {
		b.http2 = newHTTP2Conns(b, s.Jobs)
	}
	return b
}

// String gives the balancer the address to report.
func (b *Backend) String() string { return b.Address }

// authority is the Host of a request that has none of its own.
func (b *Backend) authority() string {
	if SocketPath(b.Address) != "" {
		return "localhost"
	}
	return b.Address
}

// ConnectTimeout returns how long Connect may take.
func (b *Backend) ConnectTimeout() time.Duration { return b.link.ConnectTimeout }

// serves reports whether b's connections are right for e over this link.
func (b *Backend) serves(e Endpoint, l Link) bool {
	e.Role = b.Role
	return b.Endpoint == e && b.link == l
}

// retire closes the connections to b as each falls idle.
func (b *Backend) retire() {
	b.retired.Store(true)
	b.idle.close()
	if b.http2 != nil {
		b.http2.close()
	}
}

func (b *Backend) sweep() {
	if b.idle.sweep(b.link.IdleTimeout); b.http2 != nil {
		b.http2.sweep()
	}
}
