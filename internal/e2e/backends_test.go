//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
)

// pool returns a file with the one pool "web", which has these lines.
func pool(lines ...string) string {
	return "listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0'}\npools:\n  web:\n    " + strings.Join(lines, "\n    ") + "\n"
}

// app answers with its name and any body, under a status that can be changed.
type app struct {
	address          string
	status, requests atomic.Int64
}

func startApp(t *testing.T, name string) *app {
	a := new(app)
	a.status.Store(http.StatusOK)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		a.requests.Add(1)
		w.WriteHeader(int(a.status.Load()))
		fmt.Fprint(w, name, string(body))
	}))
	t.Cleanup(server.Close)
	a.address = server.Listener.Addr().String()
	return a
}

// want fails unless a request gets this status and body, as in "200 a".
func (k *instance) want(method, key, answer string) {
	k.t.Helper()
	if status, body := k.fetch(method, "/", key); !strings.HasPrefix(fmt.Sprint(status, " ", body), answer) {
		k.t.Fatalf("%s with the key %q: got %d %.100q, want %s", method, key, status, body, answer)
	}
}

func (k *instance) awaitState(i int, want balancer.State) {
	k.t.Helper()
	testkit.Eventually(k.t, "a backend to be "+string(want), func() bool { return k.report().Backends[i].State == want })
}

// socketPath is short, as that of a socket must be.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "kwise")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "app.sock")
}

func TestUnixSocket(t *testing.T) {
	for _, protocol := range []string{"http1", "http2"} {
		path := socketPath(t)
		k := run(t, pool("backends: [unix:"+path+"]", "protocol: "+protocol, "slow_start: 0s", "health: {path: /, interval: 10ms}"))
		k.awaitState(0, balancer.StateDown)

		listener, err := net.Listen("unix", path)
		must(t, err)
		server := &http.Server{Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.UserAgent() == "kwise-health" && r.Host != "localhost" {
				w.WriteHeader(http.StatusBadRequest)
			}
			fmt.Fprint(w, "http", r.ProtoMajor, strings.Repeat("!", 1<<20))
		})}
		server.Protocols.SetHTTP1(true)
		server.Protocols.SetUnencryptedHTTP2(true)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Close() })
		k.awaitUp(0)
		k.want(http.MethodGet, "", "200 "+protocol+strings.Repeat("!", 1<<20))
	}
}

// Its backlog is far shorter than the burst, and a Unix socket refuses what does not fit.
func TestGunicornOnAUnixSocket(t *testing.T) {
	gunicorn, err := exec.LookPath("gunicorn")
	if err != nil {
		t.Skip("gunicorn is not installed")
	}
	path := socketPath(t)
	must(t, os.WriteFile(filepath.Join(filepath.Dir(path), "echo.py"), []byte(`def app(env, respond):
    body = env["HTTP_X_FORWARDED_FOR"].encode() + env["wsgi.input"].read()
    respond("200 OK", [("Content-Length", str(len(body)))])
    return [body]
`), 0o600))
	home := "HOME=" + filepath.Dir(path)
	server := testkit.Start(t, append(os.Environ(), home, "PYTHONUSERBASE="+filepath.Join(os.Getenv("HOME"), ".local")),
		gunicorn, "--bind", "unix:"+path, "--backlog", "1", "--chdir", filepath.Dir(path), "echo:app")
	t.Cleanup(func() { // a kill would orphan its worker
		server.Signal(os.Interrupt)
		server.Wait()
	})
	server.AwaitLog(1, "Booting worker")

	k := run(t, pool("backends: [unix:"+path+"]", "connections: {connect_timeout: 1m}"))
	var clients sync.WaitGroup
	for i := range 30 {
		clients.Go(func() {
			sent := strings.Repeat("x", i*10_000)
			resp, err := adminClient.Post("http://"+k.proxy, "text/plain", strings.NewReader(sent))
			if err != nil {
				t.Error(err)
				return
			}
			defer resp.Body.Close()
			if got, _ := io.ReadAll(resp.Body); string(got) != "127.0.0.1"+sent {
				t.Errorf("a POST of %d bytes got %s with %d bytes: %.60q", len(sent), resp.Status, len(got), got)
			}
		})
	}
	clients.Wait()
}

func TestBackup(t *testing.T) {
	var primaries []*backend
	lines := []string{"slow_start: 0s", "health: {eject_for: 200ms}", "backends:"}
	for i := range 4 { // more than retry.attempts
		primaries = append(primaries, newBackend(backendName(i), reserveAddress(t)))
		lines = append(lines, fmt.Sprintf("- {name: %s, address: '%s'}", primaries[i].name, primaries[i].address))
	}
	spare := startApp(t, "spare")
	k := run(t, pool(append(lines, fmt.Sprintf("- {name: spare, address: '%s', backup: true}", spare.address))...))
	for range 10 {
		k.want(http.MethodPost, "", "200 spare")
	}
	if r := k.report(); !r.Backends[4].Backup || r.Backends[4].HashedTotal != 0 || !slices.Equal(r.OutsideBounds, []string{"backup"}) {
		t.Errorf("the backup is reported as %+v, outside %v", r.Backends[4], r.OutsideBounds)
	}
	wantText(t, "kwise stats", fleet{k}.succeed("stats"), "backup")

	primaries[0].startProcess(t, false)
	testkit.Eventually(t, "a primary to take over", func() bool {
		_, body := k.fetch(http.MethodGet, "/", "")
		return body != "spare"
	})
	before := spare.requests.Load()
	for range 20 {
		k.want(http.MethodGet, "", "200")
	}
	if n := spare.requests.Load() - before; n > 0 {
		t.Errorf("beside a working primary, the backup got %d requests", n)
	}
}

func TestMaxRequests(t *testing.T) {
	backends := startBackends(t, 2)
	config := func(queue string) string {
		return pool("queue: "+queue, "backends:",
			fmt.Sprintf("- {address: '%s', max_requests: 2}", backends[0].address), fmt.Sprintf("- {address: '%s', max_requests: 1}", backends[1].address))
	}
	k := run(t, config("{timeout: 50ms}"))
	var clients []*client
	hold := func(n int) {
		for range n {
			clients = append(clients, k.connect())
			clients[len(clients)-1].send(http.MethodPost, pathHold, []byte("k"))
		}
	}
	queued := func(n int) {
		testkit.Eventually(t, fmt.Sprint(n, " requests to be queued"), func() bool { return k.metric(`kwise_queued_requests{pool="web"}`) == n })
	}
	hold(3)
	awaitHeld(t, backends, 3)
	k.want(http.MethodGet, "", "503")
	k.AwaitLog(1, "in time")

	k.reload(config("{timeout: 1m, size: 4}"))
	hold(3)
	leaver := k.connect()
	leaver.send(http.MethodGet, "/", []byte("k"))
	queued(4)
	k.want(http.MethodGet, "", "503")
	k.want(http.MethodGet, "", "503")
	leaver.close()
	queued(3)
	if r := k.report(); len(r.Findings) == 0 || r.Findings[0].Kind != balancer.KindSaturated || r.DivertedTotal["max_requests"] == 0 {
		t.Errorf("found %+v, with the diversions %v", r.Findings, r.DivertedTotal)
	}

	backends[0].release()
	backends[1].release()
	for _, c := range clients {
		must(t, c.receive().err)
	}
	if a, b := backends[0].peak.Load(), backends[1].peak.Load(); a != 2 || b != 1 {
		t.Errorf("the backends held up to %d and %d requests, want 2 and 1", a, b)
	}
}

func TestHealthPort(t *testing.T) {
	a, monitor := startApp(t, "a"), startApp(t, "monitor")
	_, port, _ := net.SplitHostPort(monitor.address)
	k := run(t, pool("backends: ['"+a.address+"']", "slow_start: 0s", "health: {port: "+port+", path: /, interval: 10ms}"))
	monitor.status.Store(http.StatusServiceUnavailable)
	k.awaitState(0, balancer.StateDown)
	monitor.status.Store(http.StatusOK)
	k.awaitUp(0)
	if k.want(http.MethodGet, "", "200 a"); a.requests.Load() != 1 {
		t.Errorf("the backend's own port got %d requests, want no probe among them", a.requests.Load())
	}
}

// pair starts a pool whose key "k" has the home a, and then b.
func pair(t *testing.T, settings ...string) (k *instance, a, b *app) {
	a, b = startApp(t, "a"), startApp(t, "b")
	return run(t, config([]*backend{newBackend("a", a.address), newBackend("b", b.address)}, append(settings, "pins: {k: a}")...)), a, b
}

func TestRetryByStatus(t *testing.T) {
	k, a, b := pair(t, "retry: {statuses: [502, 503], budget: 0.01}")
	a.status.Store(http.StatusInternalServerError)
	k.want(http.MethodGet, "k", "500 a")
	a.status.Store(http.StatusServiceUnavailable)
	k.want(http.MethodGet, "k", "200 b")
	k.want(http.MethodPost, "k", "503 a")

	body := strings.Repeat("x", 20_000) // streamed, and kept
	req, err := http.NewRequest(http.MethodPut, "http://"+k.proxy, io.MultiReader(strings.NewReader(body)))
	must(t, err)
	req.Header.Set("X-Key", "k")
	resp, err := adminClient.Do(req)
	must(t, err)
	defer resp.Body.Close()
	if got, _ := io.ReadAll(resp.Body); string(got) != "b"+body {
		t.Errorf("a PUT got %s with %.20q, of %d bytes", resp.Status, got, len(got))
	}

	// The last answer is the client's, as is the first once the budget is spent.
	b.status.Store(http.StatusBadGateway)
	k.want(http.MethodGet, "k", "502 b")
	for range 100 {
		k.fetch(http.MethodGet, "/", "k")
	}
	k.want(http.MethodGet, "k", "503 a")
	if r := k.report(); r.Backends[0].Totals.Failed < 100 || r.Backends[0].State != balancer.StateUp {
		t.Errorf("the backend is reported as %+v, want its failures counted and no ejection", r.Backends[0])
	}
}

func TestEjectionByStatus(t *testing.T) {
	k, a, b := pair(t, "health: {eject_statuses: [500], eject_for: 1h}")
	for _, statuses := range [][2]int64{{503, 200}, {500, 500}} { // not listed, and not its own fault
		a.status.Store(statuses[0])
		b.status.Store(statuses[1])
		for range 6 {
			k.want(http.MethodPost, "k", fmt.Sprint(statuses[0], " a"))
		}
	}
	b.status.Store(http.StatusOK)
	testkit.Eventually(t, "the key to move", func() bool {
		_, body := k.fetch(http.MethodPost, "/", "k")
		return body == "b"
	})
	wantText(t, "the event", k.AwaitLog(1, "backend ejected"), "backend=a", "status 500")
}

func TestPoolsWithoutAffinity(t *testing.T) {
	backends := startBackends(t, 3)
	list := fmt.Sprintf("backends: ['%s', '%s', {address: '%s', weight: 2}]", backends[0].address, backends[1].address, backends[2].address)
	k := run(t, pool(list, "key: none"))
	spread := func(n int) (counts []int64) {
		for _, b := range backends {
			b.requests.Store(0)
		}
		for range n {
			k.want(http.MethodGet, "one key", "200")
		}
		for _, b := range backends {
			counts = append(counts, b.requests.Load())
		}
		return counts
	}
	if counts, r := spread(200), k.report(); slices.Contains(counts, 0) || r.Current.Keyless == 0 || len(r.OutsideBounds) > 0 || len(r.Findings) > 0 {
		t.Errorf("at random, requests went %v, outside %v, with the findings %+v", counts, r.OutsideBounds, r.Findings)
	}

	k.reload(pool(list, "keyless: round_robin"))
	if counts := spread(200); !slices.Equal(counts, []int64{50, 50, 100}) {
		t.Errorf("in turn, requests went %v", counts)
	}

	k.reload(pool(list, "key: none", "keyless: least_requests"))
	k.connect().send(http.MethodGet, pathHold, nil)
	awaitHeld(t, backends, 1)
	busy := slices.IndexFunc(backends, func(b *backend) bool { return b.inFlight.Load() == 1 })
	if counts, r := spread(400), k.report(); counts[busy] > 40 || !slices.Equal(r.OutsideBounds, []string{"keyless"}) || len(r.Findings) > 0 {
		t.Errorf("with backend %d busy, requests went %v, outside %v, with the findings %+v", busy, counts, r.OutsideBounds, r.Findings)
	}
	wantText(t, "kwise stats", fleet{k}.succeed("stats"), "least_requests")
}
