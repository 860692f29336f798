package proxy_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// patience bounds every wait for something that must happen. It is long because
// a busy machine must not fail a correct test, and shorter than the proxy's
// default stall timeouts, so that none of those can pass for a prompt reaction.
const patience = 20 * time.Second

// tweak edits options that have one listener, one pool named "web", and one
// route to it.
type tweak func(*proxy.Options)

// withBackends adds backends, which are named b0, b1 and so on.
func withBackends(addrs ...string) tweak {
	return func(o *proxy.Options) {
		pool := &o.Pools[0]
		for _, addr := range addrs {
			pool.Backends = append(pool.Backends, proxy.Backend{Name: fmt.Sprint("b", len(pool.Backends)), Address: addr})
		}
	}
}

func withKey(kind string) tweak {
	source, err := proxy.ParseKeySource(kind)
	if err != nil {
		panic(err)
	}
	return func(o *proxy.Options) { o.Pools[0].Keys = append(o.Pools[0].Keys, source) }
}

func withTrusted(prefixes ...string) tweak {
	return func(o *proxy.Options) {
		for _, prefix := range prefixes {
			o.TrustedProxies = append(o.TrustedProxies, netip.MustParsePrefix(prefix))
		}
	}
}

func withTimeouts(timeouts proxy.Timeouts) tweak {
	return func(o *proxy.Options) { o.Routes[0].Timeouts = timeouts }
}

// newPool returns a pool that shows its keys in the access log.
func newPool(name string, backends ...proxy.Backend) proxy.Pool {
	return proxy.Pool{
		Balancer: balancer.Options{Name: name, Secret: []byte("a secret for the tests"), ShowKeys: true},
		Backends: backends,
	}
}

// testProxy is a running proxy and what it has logged.
type testProxy struct {
	*proxy.Server
	t      testing.TB
	addr   string
	tweaks []tweak
	events logBuffer // as text, from debug level up
	access logBuffer
}

// startProxy starts a proxy that stops with the test, and fails the test if it
// has panicked by then.
func startProxy(t testing.TB, tweaks ...tweak) *testProxy {
	t.Helper()
	p := &testProxy{t: t, tweaks: tweaks}
	var err error
	if p.Server, err = proxy.New(p.options()); err != nil {
		t.Fatalf("New: %v", err)
	}
	t.Cleanup(p.stop)
	if err := p.Start(); err != nil {
		t.Fatalf("Start: %v", err)
	}
	p.addr = p.Addrs()[0].String()
	return p
}

// options builds new options from the starting tweaks and then the given ones.
func (p *testProxy) options(more ...tweak) proxy.Options {
	o := proxy.Options{
		Listeners: []proxy.Listener{{Address: "127.0.0.1:0"}},
		Pools:     []proxy.Pool{newPool("web")},
		Routes:    []proxy.Route{{Pool: "web"}},
		AccessLog: proxy.AccessLog{Writer: &p.access},
		Logger:    slog.New(slog.NewTextHandler(&p.events, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	for _, tweaks := range [][]tweak{p.tweaks, more} {
		for _, edit := range tweaks {
			edit(&o)
		}
	}
	return o
}

func (p *testProxy) reload(more ...tweak) {
	p.t.Helper()
	if err := p.Reload(p.options(more...)); err != nil {
		p.t.Fatalf("Reload: %v", err)
	}
}

func (p *testProxy) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := p.Shutdown(ctx); err != nil && !errors.Is(err, context.Canceled) {
		p.t.Errorf("Shutdown: %v", err)
	}
	if n := p.Counters().Panics; n > 0 {
		p.t.Errorf("the proxy recovered from %d panics", n)
	}
	if p.t.Failed() {
		p.t.Logf("events:\n%.4000s\naccess log:\n%.4000s", p.events.String(), p.access.String())
	}
}

// dial opens a connection without TLS to the first listener.
func (p *testProxy) dial() *wire {
	p.t.Helper()
	return dialWire(p.t, p.addr)
}

// counters returns those of the pool "web".
func (p *testProxy) counters() proxy.PoolCounters { return p.Counters().Pools["web"] }

// accessLine is a line of the JSON access log.
type accessLine struct {
	Client, Method, Host, Target, Protocol string
	Pool, Backend, Diverted, Error, Key    string
	Status, Bytes, Attempts                int
}

// logged waits for line i of the access log, counting from 0.
func (p *testProxy) logged(i int) (line accessLine) {
	p.t.Helper()
	testkit.Eventually(p.t, fmt.Sprint("access log line ", i), func() bool { return len(p.access.lines()) > i })
	if err := json.Unmarshal([]byte(p.access.lines()[i]), &line); err != nil {
		p.t.Fatalf("access log line %d: %v", i, err)
	}
	return line
}

// wantFailure waits until a request has been counted and logged under reason.
func (p *testProxy) wantFailure(reason string) {
	p.t.Helper()
	testkit.Eventually(p.t, "a failure counted and logged as "+reason, func() bool {
		return p.counters().Failures[reason]+p.Counters().Refused[reason] > 0 && strings.Contains(p.events.String(), reason)
	})
}

// keyFor returns a key whose home in the first pool is the named backend.
func (p *testProxy) keyFor(backend string) string {
	p.t.Helper()
	for i := range 10000 {
		key := fmt.Sprint("key-", i)
		if p.Pools()[0].Explain([]byte(key)).Home == backend {
			return key
		}
	}
	p.t.Fatalf("no key has %s as its home", backend)
	return ""
}

// logBuffer is a log that a test may read while it is being written.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(b)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// lines returns the complete lines.
func (l *logBuffer) lines() []string {
	lines := strings.Split(l.String(), "\n")
	return lines[:len(lines)-1]
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %.300q, want %.300q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// receive waits for a value from another goroutine.
func receive[T any](t testing.TB, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}
