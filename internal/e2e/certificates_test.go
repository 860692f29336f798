//go:build linux

package e2e

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// askSecurely returns the verified certificate behind a successful request.
func (k *instance) askSecurely(roots *x509.CertPool, name string) (*x509.Certificate, error) {
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: patience}, "tcp", k.proxy, &tls.Config{RootCAs: roots, ServerName: name})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0], (&client{conn: conn, in: bufio.NewReader(conn)}).get([]byte("key")).err
}

// awaitCertificate waits for a valid certificate other than old, which may be nil.
func (k *instance) awaitCertificate(roots *x509.CertPool, name string, old *x509.Certificate) (cert *x509.Certificate) {
	k.t.Helper()
	testkit.Eventually(k.t, "a new certificate for "+name, func() bool {
		var err error
		cert, err = k.askSecurely(roots, name)
		return err == nil && !cert.Equal(old)
	})
	return cert
}

func (k *instance) awaitSeverity(kind balancer.Kind, severity balancer.Status, parts ...string) {
	k.t.Helper()
	testkit.Eventually(k.t, fmt.Sprintf("the %s finding %s to say %q", severity, kind, parts), func() bool {
		return slices.ContainsFunc(k.report().Findings, func(f balancer.Finding) bool {
			lacks := func(part string) bool { return !strings.Contains(f.Summary, part) }
			return f.Kind == kind && f.Severity == severity && !slices.ContainsFunc(parts, lacks)
		})
	})
}

func (k *instance) awaitNoFinding(kind balancer.Kind) {
	k.t.Helper()
	testkit.Eventually(k.t, fmt.Sprintf("the finding %s to end", kind), func() bool {
		return !slices.ContainsFunc(k.report().Findings, func(f balancer.Finding) bool { return f.Kind == kind })
	})
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// project updates a folder as Kubernetes does a volume: each name links into
// ..data, which links to a folder, and only that link is ever replaced.
func project(t testing.TB, volume string, files map[string]string) {
	t.Helper()
	next, err := os.MkdirTemp(volume, "..2030_")
	must(t, err)
	for name, content := range files {
		must(t, os.WriteFile(filepath.Join(next, name), []byte(content), 0o600))
		_ = os.Symlink(filepath.Join("..data", name), filepath.Join(volume, name)) // it exists after the first time
	}
	old, _ := os.Readlink(filepath.Join(volume, "..data"))
	must(t, os.Symlink(filepath.Base(next), filepath.Join(volume, "..data_tmp")))
	must(t, os.Rename(filepath.Join(volume, "..data_tmp"), filepath.Join(volume, "..data")))
	if old != "" {
		must(t, os.RemoveAll(filepath.Join(volume, old)))
	}
}

func projectPair(t testing.TB, volume string, c testkit.Certificate) {
	t.Helper()
	project(t, volume, map[string]string{"tls.crt": read(t, c.CertFile), "tls.key": read(t, c.KeyFile)})
}

func runOnVolume(t testing.TB, volume string) *instance {
	t.Helper()
	return run(t, withListen(config(startBackends(t, 1)),
		fmt.Sprintf("listen: {address: '127.0.0.1:0', tls: {cert_file: '%s/tls.crt', key_file: '%[1]s/tls.key'}}\n", volume)))
}

func TestCertificateFiles_FollowASecretPastBadUpdates(t *testing.T) {
	t.Parallel()
	ca, volume := testkit.NewAuthority(t), t.TempDir()
	first, second := ca.Issue(t, "site.test"), ca.Issue(t, "site.test")
	projectPair(t, volume, first)
	k := runOnVolume(t, volume)
	healthy := fmt.Sprintf(`kwise_certificate_last_update_successful{certificate="%s/tls.crt",source="file"}`, volume)

	expired, issuer := ca.IssueExpired(t, "site.test"), read(t, ca.File)
	for cause, files := range map[string][2]string{
		"does not match": {read(t, second.CertFile), read(t, first.KeyFile)},
		"is cut short":   {read(t, second.CertFile) + issuer[:len(issuer)/2], read(t, second.KeyFile)},
		"is valid only":  {read(t, expired.CertFile), read(t, expired.KeyFile)},
	} {
		project(t, volume, map[string]string{"tls.crt": files[0], "tls.key": files[1]})
		k.awaitSeverity(proxy.KindCertificateFailing, balancer.StatusWarning, cause)
		if got, err := k.askSecurely(ca.Roots, "site.test"); err != nil || !got.Equal(first.TLS.Leaf) || k.metric(healthy) != 0 {
			t.Fatalf("after a file that %s: the old certificate is gone, or the metric is silent: %v", cause, err)
		}
	}

	projectPair(t, volume, second)
	if !k.awaitCertificate(ca.Roots, "site.test", first.TLS.Leaf).Equal(second.TLS.Leaf) {
		t.Error("got neither certificate")
	}
	k.awaitNoFinding(proxy.KindCertificateFailing)
	if k.metric(healthy) != 1 || strings.Contains(k.Log(), "reloaded") {
		t.Error("the metric still complains, or the config was reloaded")
	}
}

func TestCertificateFiles_ShowTheirExpiryAndAreRewrittenInPlace(t *testing.T) {
	t.Parallel()
	ca, volume := testkit.NewAuthority(t), t.TempDir()
	expired, renewed := ca.IssueExpired(t, "site.test"), ca.Issue(t, "site.test")
	write := func(c testkit.Certificate) {
		must(t, os.WriteFile(filepath.Join(volume, "tls.key"), []byte(read(t, c.KeyFile)), 0o600))
		must(t, os.WriteFile(filepath.Join(volume, "tls.crt"), []byte(read(t, c.CertFile)), 0o600))
	}
	write(expired)
	k := runOnVolume(t, volume)
	k.awaitSeverity(proxy.KindCertificateExpiring, balancer.StatusCritical, "tls.crt expired on")
	k.reload(k.saved())

	write(renewed)
	k.awaitCertificate(ca.Roots, "site.test", nil)
	k.awaitNoFinding(proxy.KindCertificateExpiring)
	if got := k.metric(fmt.Sprintf(`kwise_certificate_expiry_timestamp_seconds{certificate="%s/tls.crt",source="file"}`, volume)); got != int(renewed.TLS.Leaf.NotAfter.Unix()) {
		t.Errorf("got expiry %d, want %v", got, renewed.TLS.Leaf.NotAfter)
	}
}

func TestCertificateFiles_ForBackendsAreRereadToo(t *testing.T) {
	t.Parallel()
	ca, volume := testkit.NewAuthority(t), t.TempDir()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		w.Header().Set("X-Id", r.Header.Get("X-Id"))
		w.Header().Set("X-Backend", r.TLS.PeerCertificates[0].Subject.CommonName)
		_, _ = io.WriteString(w, r.Header.Get("X-Id"))
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "127.0.0.1").TLS}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: ca.Roots}
	server.StartTLS()
	defer server.Close()
	projectPair(t, volume, ca.Issue(t, "first"))
	k := run(t, config(nil, "  - "+server.URL, fmt.Sprintf("tls: {ca_file: '%s', cert_file: '%s/tls.crt', key_file: '%[2]s/tls.key'}", ca.File, volume)))
	if got := k.ask("key").backend; got != "first" {
		t.Fatalf("the backend saw %q", got)
	}
	k.reload(k.saved()) // which keeps the backend, and its TLS settings
	projectPair(t, volume, ca.Issue(t, "second"))
	testkit.Eventually(t, "the backend to see the new certificate", func() bool { return k.ask("key").backend == "second" })
}
