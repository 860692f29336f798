//go:build linux

package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	cryptorand "crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// pool is one of kwise's. Only a rough one has faults that strike whole connections
// or backends; elsewhere, a request has nothing but its own fault to blame.
type pool struct {
	name        string
	settings    string
	h2, tls     bool
	grpc        bool // its backends are gRPC servers
	sessions    bool // its backends never fail, so only a forced drain may move a session
	refuses     bool // its resets of streams say REFUSED_STREAM
	rough       bool
	churns      bool // reloads remove and restore its first backend
	mayShed     bool // its queue overflows
	maxRequests int
	backends    []*backend
	upsets      periods
}

func (s *soak) startBackends() {
	const probes = "health: {path: /probe, interval: 300ms, timeout: 30s, rise: 1, eject_for: 1s}"
	s.pools = []*pool{
		{name: "plain", settings: "max_imbalance: 1.05"},
		{name: "tls", tls: true, settings: "sticky: {cookie: tls}"},
		{name: "sessions", sessions: true, settings: "max_imbalance: 1.1, sticky: {cookie: sessions}"},
		{name: "h2", h2: true, refuses: true, settings: "max_load_factor: 1.5"},
		{name: "h2tls", h2: true, tls: true, churns: true, settings: "max_imbalance: 1.1, sticky: {cookie: h2tls}"},
		{name: "queue", maxRequests: 2, settings: "queue: {timeout: 30s}, max_imbalance: 1.2, sticky: {cookie: queue}"},
		{name: "tight", h2: true, maxRequests: 1, mayShed: true, settings: "queue: {size: 2, timeout: 20ms}"},
		{name: "rough", rough: true, settings: probes},
		{name: "roughh2", rough: true, h2: true, settings: probes},
		{name: "grpc", grpc: true, h2: true, settings: "max_imbalance: 1.2"},
	}
	secure := s.certificate()
	for _, p := range s.pools {
		size := 3
		if p.churns {
			size++
		}
		for i := range size {
			p.backends = append(p.backends, s.startBackend(p, i, secure))
		}
		if p.grpc {
			s.grpcPool = p
		} else {
			s.httpPools = append(s.httpPools, p)
		}
	}
}

// startBackend gives the backends of a pool different limits and kinds of socket.
func (s *soak) startBackend(p *pool, i int, secure *tls.Config) *backend {
	b := &backend{
		s: s, pool: p, name: p.name + strconv.Itoa(i), network: "tcp", address: s.host.String() + ":0",
		conns: map[net.Conn]bool{}, working: map[*exchange]bool{},
	}
	b.h2 = http.HTTP2Config{
		MaxConcurrentStreams:          []int{250, 4, 100}[i%3],
		MaxReceiveBufferPerConnection: 1 << 20, // the library's default, which one unread upload can use up
		MaxReceiveBufferPerStream:     []int{1 << 20, 65535, 20000}[i%3],
		CountError: func(what string) {
			if strings.HasPrefix(what, "conn_") || strings.Contains(what, "FLOW_CONTROL") || strings.Contains(what, "PROTOCOL") {
				s.violation("protocol", "%s holds this against kwise: %s", b.name, what)
			}
		},
	}
	if p.tls {
		b.tls = secure
	} else if i == 2 {
		b.network, b.address = "unix", filepath.Join(s.dir, b.name+".sock")
	}
	b.listen()
	b.address = b.listener.Addr().String()
	return b
}

// certificate makes the one that kwise and the backends share.
func (s *soak) certificate() *tls.Config {
	key := must(ecdsa.GenerateKey(elliptic.P256(), cryptorand.Reader))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), IPAddresses: []net.IP{s.host.AsSlice()}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0)}
	der := must(x509.CreateCertificate(cryptorand.Reader, template, template, key.Public(), key))
	check(os.WriteFile(filepath.Join(s.dir, "cert.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	check(os.WriteFile(filepath.Join(s.dir, "key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}), 0o600))
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}, NextProtos: []string{"h2", "http/1.1"},
		DynamicRecordSizingDisabled: true, // stray bytes must arrive with their response
	}
}

// configure writes a config, with random values for what must make no difference to a client.
func (p *proxy) configure(r *rand.Rand) {
	var b strings.Builder
	accessLog, level := "access.log", "info"
	if p.s.ordeal == "pipe" {
		accessLog, level = "stdout", "debug"
	}
	fmt.Fprintf(&b, "listen: [{address: %q, h2c: true}, {address: %q, tls: {cert_file: cert.pem, key_file: key.pem}}]\n", p.plain, p.secure)
	fmt.Fprintf(&b, "admin: {listen: %q}\naccess_log: {path: %s}\nlog: {level: %s}\n", p.admin, accessLog, level)
	fmt.Fprintf(&b, "limits: {head_timeout: %v}\nshutdown: {deadline: %v}\npools:\n", longTimeout, 2*longTimeout)
	for _, pool := range p.s.pools {
		fmt.Fprintf(&b, "  %s: {%s, key: 'header:X-Key', reseed: {every: 1s, rollover: %s}, stats: {history: 3}, slow_start: 1s,\n", pool.name, pool.settings, pick(r, "0s", "500ms"))
		fmt.Fprintf(&b, "    retry: {statuses: [503], budget: 1}, connections: {connect_timeout: 30s, idle_timeout: 2s, max_idle: %d, max_age: %s},\n    ", pick(r, 1024, 1024, 2), pick(r, "off", "off", "500ms"))
		if pool.h2 {
			b.WriteString("protocol: http2, ")
		}
		if pool.tls {
			b.WriteString("tls: {ca_file: cert.pem}, ")
		}
		b.WriteString("backends: [")
		for i, backend := range pool.backends {
			if i == 0 && pool.churns && r.IntN(3) == 0 {
				continue
			}
			where := fmt.Sprintf("address: %q", strings.TrimPrefix(backend.network+":"+backend.address, "tcp:"))
			if pool.tls {
				where = fmt.Sprintf("url: 'https://%s'", backend.address)
			}
			if pool.maxRequests > 0 {
				where += fmt.Sprint(", max_requests: ", pool.maxRequests)
			}
			fmt.Fprintf(&b, "{name: %s, %s, weight: %d}, ", backend.name, where, pick(r, 1, 1, 2))
		}
		b.WriteString("]}\n")
	}
	b.WriteString("routes:\n")
	for _, pool := range p.s.pools {
		for speed, timeout := range map[string]time.Duration{"short": shortTimeout, "long": longTimeout, "held": heldTimeout} {
			fmt.Fprintf(&b, "  - {path_prefix: /%s/%s, pool: %[2]s, timeouts: {response: %v, body: %[3]v, tunnel: %[3]v}}\n", speed, pool.name, timeout)
		}
	}
	check(os.WriteFile(p.path("kwise.yaml"), []byte(b.String()), 0o600))
}
