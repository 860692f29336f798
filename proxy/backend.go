package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"

	"kwise/proxy/internal/sock"
)

// endpoint is a backend as configured or discovered.
type endpoint struct {
	Backend
	serverName string // to verify over TLS, if not the host of Address
}

// link is what a pool's connections depend on, apart from the address.
type link struct {
	Connections
	protocol Protocol
	tls      [32]byte // digest of the TLS settings and files
}

// backend is a server and the connections to it. It lasts through reloads until
// its address or link changes. Its weight is the balancer's business.
type backend struct {
	// What every request touches comes first: in a large pool it is not in the cache.
	http2    *http.Transport // nil for HTTP/1.1
	failures atomic.Int32    // requests in a row without a response
	retired  atomic.Bool     // its name may now be another server's
	idle     idleConns

	endpoint
	link   link
	tls    *tls.Config // nil without TLS
	probes probeState
}

func newBackend(e endpoint, p *pool) *backend {
	b := &backend{endpoint: e, link: p.link}
	b.idle.room = p.Connections.MaxIdle
	if e.TLS {
		b.tls = p.tls.Clone()
		if b.tls.ServerName == "" {
			b.tls.ServerName = e.serverName
		}
		if b.tls.ServerName == "" {
			b.tls.ServerName, _, _ = net.SplitHostPort(e.Address)
		}
	}
	if p.Protocol == HTTP2 {
		b.http2 = newHTTP2Transport(b, p.maxHeadBytes)
	}
	return b
}

// String gives the balancer the address to report.
func (b *backend) String() string { return b.Address }

// serves reports whether b's connections are right for e over this link.
func (b *backend) serves(e endpoint, l link) bool {
	e.Weight = b.Weight
	return b.endpoint == e && b.link == l
}

// retire closes the connections to b as each falls idle, or for HTTP/2 ones that
// are busy now, at their idle timeout.
func (b *backend) retire() {
	b.retired.Store(true)
	b.idle.close()
	if b.http2 != nil {
		b.http2.CloseIdleConnections()
	}
}

// dial connects, and with TLS offers this application protocol.
func (b *backend) dial(ctx context.Context, protocol Protocol) (sock.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, b.link.ConnectTimeout)
	defer cancel()
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", b.Address)
	if err != nil {
		return sock.Stream{}, err
	}
	conn, err := sock.Adopt(tcp.(*net.TCPConn))
	if err != nil || b.tls == nil {
		return sock.Stream{Conn: conn}, err
	}
	config := b.tls.Clone()
	config.NextProtos = []string{protocol.alpn()}
	secured := tls.Client(conn, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return sock.Stream{}, fmt.Errorf("TLS handshake with %s: %w", b.Address, err)
	}
	return sock.Stream{Conn: conn, TLS: secured}, nil
}
