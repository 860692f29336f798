//go:build linux

package e2e

import (
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

const quarter = 90 * 24 * time.Hour

func TestACME_IssuesServesAndKeepsCertificates(t *testing.T) {
	t.Parallel()
	ca, folder := newPebble(t), t.TempDir()
	k := run(t, ca.config(startBackends(t, 1), "state_dir: "+folder, false, "site.test", "WWW.site.test"))

	// The authority is down at first, which stops nothing and shows everywhere.
	k.awaitSeverity(proxy.KindCertificateFailing, balancer.StatusCritical, "site.test cannot be obtained", "connection refused")
	k.expect(http.MethodGet, "/readyz", http.StatusOK)
	ca.start(k.proxy, "", quarter)
	k.reload(k.saved())
	site, www := k.awaitCertificate(ca.roots, "site.test", nil), k.awaitCertificate(ca.roots, "www.site.test", nil)
	k.awaitNoFinding(proxy.KindCertificateFailing)
	if got := k.metric(`kwise_certificate_expiry_timestamp_seconds{certificate="site.test",source="acme"}`); got != int(site.NotAfter.Unix()) {
		t.Errorf("got expiry %d, want %v", got, site.NotAfter)
	}
	k.AwaitLog(2, "certificate obtained")

	k.reload(k.saved())
	k.restart()
	for name, want := range map[string][]byte{"site.test": site.Raw, "www.site.test": www.Raw} {
		if got, err := k.askSecurely(ca.roots, name); err != nil || string(got.Raw) != string(want) {
			t.Errorf("%s, straight after a restart: got another certificate, or %v", name, err)
		}
	}
	ca.wantIssued(2)
	stored, err := filepath.Glob(filepath.Join(folder, "acme", "*", "*"))
	must(t, err)
	for _, path := range stored {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 || strings.HasSuffix(path, ".challenge") {
			t.Errorf("%s is left over, or open to others: %v", path, err)
		}
	}
}

func TestACME_RenewsOverHTTPBehindARedirect(t *testing.T) {
	t.Parallel()
	ca := newPebble(t)
	k := run(t, ca.config(startBackends(t, 1), "state_dir: "+t.TempDir(), true, "site.test")+
		"routes:\n  - {scheme: http, host: site.test, redirect: {to: 'https://{host}{uri}'}}\n  - {pool: web}\n")
	plain := k.AwaitLog(2, "msg=listening address=")
	ca.start("", plain, 9*time.Second)
	first := k.awaitCertificate(ca.roots, "site.test", nil)
	if second := k.awaitCertificate(ca.roots, "site.test", first); second.NotBefore.Sub(first.NotBefore) < 5*time.Second {
		t.Errorf("a certificate from %v was renewed at %v, before two thirds of its life", first.NotBefore, second.NotBefore)
	}

	// Another's challenge is an ordinary request.
	c, err := dial(plain)
	must(t, err)
	defer c.close()
	c.send(http.MethodGet, "/.well-known/acme-challenge/other", []byte("key"))
	c.mustReceive(t)
}

func TestACME_RenewsEarlyOnAdviceAndReplacesADamagedFile(t *testing.T) {
	t.Parallel()
	ca, folder := newPebble(t), t.TempDir()
	k := run(t, ca.config(startBackends(t, 1), "state_dir: "+folder, false, "site.test"))
	ca.start(k.proxy, "", quarter)
	first := k.awaitCertificate(ca.roots, "site.test", nil)
	k.AwaitLog(1, "certificate obtained")

	advice, err := json.Marshal(map[string]string{
		"Certificate": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: first.Raw})),
		"ARIResponse": `{"suggestedWindow": {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}}`,
	})
	must(t, err)
	_, err = ca.manage(http.MethodPost, "/set-renewal-info/", string(advice))
	must(t, err)
	k.upgrade() // a new process asks at once, and on the same ports
	second := k.awaitCertificate(ca.roots, "site.test", first)
	k.awaitLines(2, "certificate obtained")

	stored, err := filepath.Glob(filepath.Join(folder, "acme", "*", "site.test.pem"))
	must(t, err)
	must(t, os.WriteFile(stored[0], []byte("damaged"), 0o600))
	k.awaitCertificate(ca.roots, "site.test", second)
	ca.wantIssued(3)
}

func TestACME_ReplicasShareAFolder(t *testing.T) {
	t.Parallel()
	ca, backends, shared := newPebble(t), startBackends(t, 1), t.TempDir()
	file := strings.Replace(ca.config(backends, "", false, "site.test"), "acme: {", fmt.Sprintf("acme: {storage: '%s', ", shared), 1)

	// The authority reaches only a replica that distrusts it, and so orders nothing.
	reached := run(t, strings.Replace(file, ca.ca.File, testkit.NewAuthority(t).File, 1))
	ca.start(reached.proxy, "", quarter)
	replicas := fleet{run(t, file), run(t, file), reached}
	first := replicas[0].awaitCertificate(ca.roots, "site.test", nil)
	for i, k := range replicas {
		if !k.awaitCertificate(ca.roots, "site.test", nil).Equal(first) {
			t.Errorf("replica %d has a certificate of its own", i)
		}
		k.awaitNoFinding(proxy.KindCertificateFailing)
	}
	ca.wantIssued(1)
}

func TestACME_ExplainsARefusalAndWaits(t *testing.T) {
	t.Parallel()
	ca := newPebble(t)
	ca.start("", "", quarter)
	k := run(t, ca.config(startBackends(t, 1), "state_dir: "+t.TempDir(), false, "site.test"))
	k.awaitSeverity(proxy.KindCertificateFailing, balancer.StatusCritical, "Failed to connect")
	k.AwaitLog(1, "retry_in=5m0s")
	if got := k.metric(`kwise_certificate_last_update_successful{certificate="site.test",source="acme"}`); got != 0 {
		t.Errorf("got a last update of %d, want 0", got)
	}
}
