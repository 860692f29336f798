//go:build linux

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"kwise/internal/testkit"
)

// pebble is Let's Encrypt's test authority, for which every name is this machine.
type pebble struct {
	*testkit.Process
	t               testing.TB
	api, management string // addresses
	ca              *testkit.Authority
	roots           *x509.CertPool // of what it issues
}

// newPebble only chooses addresses, so that a config can name it before it runs.
func newPebble(t testing.TB) *pebble {
	t.Helper()
	testkit.FindTool(t, "pebble")
	return &pebble{t: t, api: reserveAddress(t), management: reserveAddress(t), ca: testkit.NewAuthority(t)}
}

// config has a TLS listener for the names and, if asked, a plain one after it.
func (p *pebble) config(backends []*backend, storage string, plain bool, names ...string) string {
	listen := fmt.Sprintf("listen:\n  - {address: '127.0.0.1:0', tls: {acme: [%s]}}\n", strings.Join(names, ", "))
	if plain {
		listen += "  - 127.0.0.1:0\n"
	}
	return withListen(config(backends), listen) +
		fmt.Sprintf("%s\nacme: {accept_terms: true, email: ops@example.test, directory: 'https://%s/dir', ca_file: '%s'}\n", storage, p.api, p.ca.File)
}

func withListen(config, listen string) string {
	_, rest, _ := strings.Cut(config, "\n")
	return listen + rest
}

// start has it validate at these addresses. An empty one refuses connections.
func (p *pebble) start(tlsAddress, httpAddress string, life time.Duration) {
	t := p.t
	t.Helper()
	port := func(address string) string {
		if address == "" {
			address = reserveAddress(t)
		}
		return strings.TrimPrefix(address, "127.0.0.1:")
	}
	own, file := p.ca.Issue(t, "127.0.0.1"), filepath.Join(t.TempDir(), "pebble.json")
	must(t, os.WriteFile(file, fmt.Appendf(nil, `{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q,
		"privateKey": %q, "tlsPort": %s, "httpPort": %s, "keyAlgorithm": "ecdsa", "profiles": {"default": {"validityPeriod": %d}}}}`,
		p.api, p.management, own.CertFile, own.KeyFile, port(tlsAddress), port(httpAddress), life/time.Second), 0o600))
	p.Process = testkit.Start(t, []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"},
		"pebble", "-config", file, "-dnsserver", startLoopbackDNS(t), "-strict")
	p.roots = x509.NewCertPool()
	testkit.Eventually(t, "Pebble's root", func() bool {
		root, _ := p.manage(http.MethodGet, "/roots/0", "")
		return p.roots.AppendCertsFromPEM(root)
	})
}

func (p *pebble) manage(method, route, body string) ([]byte, error) {
	req, err := http.NewRequest(method, "https://"+p.management+route, strings.NewReader(body))
	must(p.t, err)
	resp, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: p.ca.Roots}, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: status %d", route, resp.StatusCode)
	}
	return io.ReadAll(resp.Body)
}

func (p *pebble) wantIssued(n int) {
	p.t.Helper()
	if got := strings.Count(p.Output(), "Issued certificate serial"); got != n {
		p.t.Errorf("got %d certificates issued, want %d", got, n)
	}
}

func startLoopbackDNS(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	server := &dns.Server{Listener: listener, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		question, reply := query.Question[0], new(dns.Msg).SetReply(query)
		if question.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(127, 0, 0, 1)}}
		}
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = server.ActivateAndServe() }()
	return listener.Addr().String()
}
