//go:build linux

package e2e

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
)

// startApplications starts backends that each keep their logins in their own
// memory, and answer 401 to a session that they did not begin.
func startApplications(t *testing.T, n int) (backends []*backend, servers []*httptest.Server) {
	for i := range n {
		var sessions sync.Map
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/login" {
				id := rand.Text()
				sessions.Store(id, true)
				http.SetCookie(w, &http.Cookie{Name: "JSESSIONID", Value: id})
			} else if cookie, err := r.Cookie("JSESSIONID"); err != nil {
				w.WriteHeader(http.StatusBadRequest)
			} else if _, known := sessions.Load(cookie.Value); !known {
				w.WriteHeader(http.StatusUnauthorized)
			}
			fmt.Fprint(w, backendName(i))
		}))
		t.Cleanup(server.Close)
		backends, servers = append(backends, newBackend(backendName(i), server.Listener.Addr().String())), append(servers, server)
	}
	return backends, servers
}

// browser is a user with a cookie jar, which like a real one ignores ports.
type browser struct {
	http.Client
	key, backend string
}

func (b *browser) get(k *instance, path string) (status int, backend string) {
	k.t.Helper()
	req, err := http.NewRequest(http.MethodGet, "http://"+k.proxy+path, nil)
	must(k.t, err)
	req.Header.Set("X-Key", b.key)
	resp, err := b.Do(req)
	must(k.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(k.t, err)
	return resp.StatusCode, string(body)
}

func logIn(k *instance) (users []*browser) {
	for _, key := range distinctKeys(30) {
		jar, err := cookiejar.New(nil)
		must(k.t, err)
		b := &browser{Client: http.Client{Jar: jar, Timeout: patience}, key: string(key)}
		_, b.backend = b.get(k, "/login")
		users = append(users, b)
	}
	return users
}

// loggedOut returns the users whose next request finds no session.
func loggedOut(k *instance, users []*browser) []*browser {
	return slices.DeleteFunc(slices.Clone(users), func(b *browser) bool {
		status, _ := b.get(k, "/account")
		return status == http.StatusOK
	})
}

func on(backend string, users []*browser) []*browser {
	return slices.DeleteFunc(slices.Clone(users), func(b *browser) bool { return b.backend != backend })
}

var stickySettings = []string{"sticky: {cookie: kw}", "max_imbalance: 1.05", "max_load_factor: 1.25"}

func TestSessions_SurviveEverythingButTheirBackend(t *testing.T) {
	t.Parallel()
	backends, servers := startApplications(t, 5)
	k := run(t, config(backends[:3]))
	unprotected := logIn(k)
	fleet{k}.succeed("reseed")
	if len(loggedOut(k, unprotected)) == 0 {
		t.Fatal("without sticky, a reseed lost no session")
	}

	k.reload(config(backends[:3], stickySettings...))
	users := logIn(k)
	for _, step := range []struct {
		name string
		do   func()
	}{
		{"a reseed", func() { fleet{k}.succeed("reseed") }},
		{"a scale-out", func() { k.reload(config(backends, stickySettings...)) }},
		{"a drain", func() { k.expect(http.MethodPost, "/drain?backend=b00", http.StatusOK) }},
		{"a restart", func() { k.restart() }},
		{"a change of replica", func() { k = run(t, config(backends, stickySettings...)) }},
	} {
		if step.do(); len(loggedOut(k, users)) > 0 {
			t.Fatalf("%s lost sessions", step.name)
		}
	}
	if got := k.metric(`kwise_backend_sticky_requests_total{backend="b01",pool="web"}`); got != len(on("b01", users)) {
		t.Errorf("b01 counts %d sticky requests for its %d sessions", got, len(on("b01", users)))
	}

	servers[1].Close()
	lost := loggedOut(k, users)
	if len(lost) == 0 || !slices.Equal(lost, on("b01", users)) {
		t.Fatalf("the death of a backend with %d sessions lost %d", len(on("b01", users)), len(lost))
	}
	for _, b := range lost {
		b.get(k, "/login")
	}
	fleet{k}.succeed("reseed")
	if n := len(loggedOut(k, users)); n > 0 {
		t.Errorf("%d sessions that were placed afresh were lost again", n)
	}
}

func TestSessions_DrainWaitsForThemUnlessForced(t *testing.T) {
	t.Parallel()
	backends, _ := startApplications(t, 3)
	replicas := fleet{run(t, config(backends, stickySettings...)), run(t, config(backends, stickySettings...))}
	users := logIn(replicas[0])

	waiting := replicas.command("drain", "b00", "--idle", "1h")
	for _, k := range replicas {
		testkit.Eventually(t, "the drain", func() bool { return k.report().Backends[0].State == balancer.StateDraining })
		if len(loggedOut(k, users)) > 0 || len(on("b00", logIn(k))) > 0 {
			t.Fatal("a draining backend lost a session, or got a new one")
		}
	}
	waiting.AwaitLog(2, "waiting for the sessions of b00")
	wantText(t, "a drain whose sessions fall silent", replicas.succeed("drain", "b00", "--idle", "300ms"), "is drained and idle")

	replicas.succeed("drain", "b00", "--force")
	if lost := loggedOut(replicas[1], users); len(lost) == 0 || !slices.Equal(lost, on("b00", users)) {
		t.Errorf("a forced drain of a backend with %d sessions ended %d", len(on("b00", users)), len(lost))
	}
	if status := waiting.Wait(); status != 0 {
		t.Errorf("the drain that was waiting exited with %d", status)
	}
}
