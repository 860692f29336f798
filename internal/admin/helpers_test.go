package admin

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/proxy"
)

const testToken = "correct-horse-battery-staple"

// rig is a real proxy, with its backends and its admin server.
type rig struct {
	t      *testing.T
	proxy  *proxy.Server
	admin  *Server
	client *Client
	host   string // the admin server's, on loopback
	events eventLog
}

// setup is what a test may change before a rig starts. It has the pool "web",
// keyed by X-Key, with the backends b0 to b2.
type setup struct {
	proxy proxy.Options
	admin Options
}

func (s *setup) web() *proxy.Pool { return &s.proxy.Pools[0] }

func (s *setup) resize(backends int) {
	address := s.web().Backends[0].Address
	s.web().Backends = nil
	for i := range backends {
		s.web().Backends = append(s.web().Backends, proxy.Backend{Name: fmt.Sprint("b", i), Address: address})
	}
}

func withSecondPool(s *setup) {
	api := *s.web()
	api.Balancer.Name = "api"
	s.proxy.Pools = append(s.proxy.Pools, api)
	s.proxy.Routes = []proxy.Route{{Pool: "web"}, {PathPrefix: "/api", Pool: "api"}}
}

func withToken(s *setup) { s.admin.Token = testToken }

func beyondLoopback(s *setup) { s.admin.Listen, s.admin.Token = "0.0.0.0:0", testToken }

func newRig(t *testing.T, changes ...func(*setup)) *rig {
	t.Helper()
	// Windows last a day, so that only a test cuts one.
	const window = 24 * time.Hour
	if left := time.Until(time.Now().Truncate(window).Add(window)); left < time.Minute {
		time.Sleep(left)
	}

	r := &rig{t: t}
	log := slog.New(slog.NewTextHandler(&r.events, &slog.HandlerOptions{Level: slog.LevelDebug}))
	s := setup{
		proxy: proxy.Options{Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}}, Logger: log, Pools: []proxy.Pool{{
			Balancer: balancer.Options{Name: "web", Secret: []byte("0123456789abcdef"), Window: window, Risk: 0.05},
			Backends: []proxy.Backend{{Address: serve(t, func(http.ResponseWriter, *http.Request) {})}},
			Keys:     []proxy.KeySource{must(proxy.ParseKeySource("header:X-Key"))},
		}}},
		admin: Options{Listen: "127.0.0.1:0", Version: "1.2.3", Logger: log, wrongTokenPause: time.Microsecond},
	}
	s.resize(3)
	for _, change := range changes {
		change(&s)
	}

	r.proxy = must(proxy.New(s.proxy))
	if err := r.proxy.Start(); err != nil {
		t.Fatal(err)
	}
	s.admin.Proxy = r.proxy
	r.admin = must(New(s.admin))
	r.admin.Serve()
	t.Cleanup(r.stop)
	r.host = fmt.Sprint("127.0.0.1:", r.admin.Addr().(*net.TCPAddr).Port)
	r.client = NewClient(r.host, s.admin.Token)
	return r
}

func (r *rig) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_, _ = r.admin.Shutdown(ctx), r.proxy.Shutdown(ctx) // both report what they cut off
}

// send passes a request for each key through the proxy.
func (r *rig) send(keys ...[]byte) {
	r.t.Helper()
	for _, key := range keys {
		if resp := exchange(r.t, "GET", "http://"+r.proxy.Addrs()[0].String(), "", "X-Key: "+string(key)); resp.status != http.StatusOK {
			r.t.Fatalf("the proxy answered %d", resp.status)
		}
	}
}

// web returns the pool "web" itself, for a view that does not depend on the API.
func (r *rig) web() *balancer.Pool {
	pools := r.proxy.Pools()
	return pools[len(pools)-1]
}

// ask sends the admin server a request such as "GET /stats".
func (r *rig) ask(line, body string, headers ...string) response {
	r.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	return exchange(r.t, method, "http://"+r.host+target, body, headers...)
}

type response struct {
	status int
	header http.Header
	body   string
}

func exchange(t *testing.T, method, url, body string, headers ...string) response {
	t.Helper()
	req := must(http.NewRequest(method, url, strings.NewReader(body)))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if req.Header.Set(name, value); name == "Host" {
			req.Host = value
		}
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	return response{resp.StatusCode, resp.Header, string(must(io.ReadAll(resp.Body)))}
}

// serve returns the address of a server that lasts as long as the test.
func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

type eventLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *eventLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *eventLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
