package proxy_test

import (
	"crypto/tls"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
)

func (w *wire) tlsState() tls.ConnectionState { return w.Conn.(*tls.Conn).ConnectionState() }

func (w *wire) peerName() string { return w.tlsState().PeerCertificates[0].Subject.CommonName }

func copyFile(t *testing.T, from, to string) {
	t.Helper()
	content, err := os.ReadFile(from)
	must(t, err)
	must(t, os.WriteFile(to, content, 0o600))
}

func TestTLS_ServerNamePicksTheCertificate(t *testing.T) {
	t.Parallel()
	ca := testkit.NewAuthority(t)
	pairs := []proxy.KeyPair{keyPair(ca.Issue(t, "first.test")), keyPair(ca.Issue(t, "second.test", "alias.test")), keyPair(ca.Issue(t, "*.wild.test"))}
	p := startProxy(t, withBackends(serveHTTP(t, http.NotFound)), func(o *proxy.Options) { o.Listeners[0].Certificates = pairs })
	for name, want := range map[string]string{
		"first.test": "first.test", "second.test": "second.test", "ALIAS.test": "second.test", "a.wild.test": "*.wild.test",
		"a.b.wild.test": "first.test", "unknown.test": "first.test", "": "first.test",
	} {
		client := p.dial().secure(&tls.Config{ServerName: name, InsecureSkipVerify: true})
		equal(t, "certificate for "+name, client.peerName(), want)
		client.send(get).wantStatus(404)
	}
}

func TestTLS_ReloadRereadsCertificates(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, path{https, plain})
	client, server := rig.open(request("GET /next"))
	answerNext(t, client, server)

	renewed := rig.pki.Issue(t, "renewed", "127.0.0.1")
	copyFile(t, renewed.CertFile, rig.pki.cert.CertFile)
	if err := rig.Reload(rig.options()); err == nil {
		t.Error("Reload took a certificate with another's key")
	}
	equal(t, "certificate after a failed reload", rig.dial().peerName(), "127.0.0.1")

	copyFile(t, renewed.KeyFile, rig.pki.cert.KeyFile)
	rig.reload()
	equal(t, "certificate after a reload", rig.dial().peerName(), "renewed")
	wantInStep(t, client, server)
}

func TestTLS_ALPNPrefersHTTP2(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, path{https, plain})
	for offer, want := range map[string]string{"http/1.1 h2": "h2", "h2": "h2", "http/1.1": "http/1.1", "": ""} {
		config := rig.pki.clientConfig()
		config.NextProtos = strings.Fields(offer)
		equal(t, "protocol for "+offer, rig.testProxy.dial().secure(config).tlsState().NegotiatedProtocol, want)
	}
}

func TestTLS_VersionsBelowTheMinimumAreRefused(t *testing.T) {
	type testCase struct{ minimum, refused, accepted uint16 }
	onCases(t, map[string]testCase{
		"default": {0, tls.VersionTLS11, tls.VersionTLS12}, "1.3": {tls.VersionTLS13, tls.VersionTLS12, tls.VersionTLS13},
	}, func(t *testing.T, c testCase) {
		rig := newRawRig(t, path{https, plain}, func(o *proxy.Options) { o.Listeners[0].MinTLSVersion = c.minimum })
		only := func(version uint16) *tls.Config {
			config := rig.pki.clientConfig()
			config.MinVersion, config.MaxVersion = version, version
			return config
		}
		if tls.Client(rig.testProxy.dial(), only(c.refused)).Handshake() == nil {
			t.Errorf("%s was accepted", tls.VersionName(c.refused))
		}
		rig.wantFailure("tls_handshake")
		client := rig.testProxy.dial().secure(only(c.accepted)).send(request("GET /next"))
		answerNext(t, client, rig.backend.accept())
	})
}

func TestTLS_FailedHandshakesReachNoBackend(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, path{https, plain}, func(o *proxy.Options) { o.Limits.HeadTimeout = 300 * time.Millisecond })
	for _, sent := range []string{get, "\x16\x03\x01\x02\x00\x01", ""} {
		if got := rig.testProxy.dial().send(sent).rest(); strings.HasPrefix(got, "HTTP/1.1 2") {
			t.Errorf("%q got %q", sent, got)
		}
	}
	rig.wantFailure("tls_handshake")
	equal(t, "backend connections", rig.backend.accepted.Load(), 0)
}

var secureBackends = []path{{plain, https}, {plain, h2}}

func TestTLS_BackendIsVerifiedAndShownTheClientCertificate(t *testing.T) {
	onPaths(t, secureBackends, func(t *testing.T, p path) {
		k, clients := newPKI(t), testkit.NewAuthority(t)
		addr := serveHop(t, p.back, &tls.Config{
			Certificates: []tls.Certificate{k.Issue(t, "inner.test").TLS},
			ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: clients.Roots,
		}, func(w http.ResponseWriter, r *http.Request) {
			flush(w, r.TLS.ServerName+" "+r.TLS.PeerCertificates[0].Subject.CommonName)
		})
		rig := rigTo(t, p, k, addr, func(o *proxy.Options) { o.Pools[0].TLS.ServerName = "inner.test" })
		rig.fetch(rig.request("GET", "/", nil), 502)

		own := clients.Issue(t, "kwise")
		withOwn := func(o *proxy.Options) { o.Pools[0].TLS.Client = keyPair(own) }
		rig.reload(withOwn)
		_, body := rig.fetch(rig.request("GET", "/", nil), 200)
		equal(t, "server name and client", body, "inner.test kwise")

		renewed := clients.Issue(t, "renewed")
		copyFile(t, renewed.CertFile, own.CertFile)
		copyFile(t, renewed.KeyFile, own.KeyFile)
		rig.reload(withOwn)
		_, body = rig.fetch(rig.request("GET", "/", nil), 200)
		equal(t, "server name and renewed client", body, "inner.test renewed")
	})
}

func TestTLS_WrongBackendCertificateIsRefused(t *testing.T) {
	onPaths(t, secureBackends, func(t *testing.T, p path) {
		k := newPKI(t)
		for name, c := range map[string]struct {
			cert  testkit.Certificate
			roots string
		}{
			"other authority": {newPKI(t).cert, k.File},
			"other name":      {k.Issue(t, "example.test"), k.File}, // the name that the client asks for
			"expired":         {k.IssueExpired(t, "127.0.0.1"), k.File},
			"system roots":    {k.cert, ""},
		} {
			t.Run(name, func(t *testing.T) {
				var reached atomic.Bool
				addr := serveHop(t, p.back, &tls.Config{Certificates: []tls.Certificate{c.cert.TLS}},
					func(http.ResponseWriter, *http.Request) { reached.Store(true) })
				rig := rigTo(t, p, k, addr, func(o *proxy.Options) { o.Pools[0].TLS.CAFile = c.roots })
				rig.dial().send(get).wantStatus(502)
				rig.wantFailure("connect_failed")
				equal(t, "the log names the certificate", strings.Contains(rig.events.String(), "certificate"), true)
				equal(t, "the request was sent", reached.Load(), false)
			})
		}
	})
}

func TestTLS_ReloadThatWithdrawsTrustDropsPooledConnections(t *testing.T) {
	onPaths(t, secureBackends, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, http.NotFound)
		rig.fetch(rig.request("GET", "/", nil), 404)
		copyFile(t, testkit.NewAuthority(t).File, rig.pki.File)
		rig.reload()
		rig.fetch(rig.request("GET", "/", nil), 502)
	})
}

func TestTLS_ConnectTimeoutCoversTheHandshake(t *testing.T) {
	onPaths(t, secureBackends, func(t *testing.T, p path) {
		rig := rigTo(t, p, newPKI(t), newRawBackend(t).addr,
			func(o *proxy.Options) { o.Pools[0].Connections.ConnectTimeout = 200 * time.Millisecond })
		rig.fetch(rig.request("GET", "/", nil), 502)
		rig.wantFailure("connect_failed")
	})
}
