package loadtest

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"kwise/loadtest/keys"
)

func startBackend(t testing.TB, o BackendOptions) *Backend {
	t.Helper()
	b, err := StartBackend(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func mustRun(t testing.TB, o Options) Result {
	t.Helper()
	r, err := Run(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// sourceFunc makes a keys.Source of a function.
type sourceFunc func() ([]byte, error)

func (f sourceFunc) Next() ([]byte, error) { return f() }

// serveOnce answers the first request of each connection with reply, and hangs up.
func serveOnce(t *testing.T, reply string) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
				_, _ = io.WriteString(conn, reply)
			}
			conn.Close()
		}
	}()
	return l.Addr().String()
}

// A second's stall meets half of a two-second open loop, though only four
// requests can be in flight during it. Their waits are spread evenly up to a
// second, and a busy machine can only lengthen them.
func TestOpenLoopShowsAStall(t *testing.T) {
	t.Parallel()
	b := startBackend(t, BackendOptions{})
	var claimed int
	r := mustRun(t, Options{URL: b.Addr().String(), Connections: 4, Rate: 500, Duration: 2 * time.Second,
		Keys: sourceFunc(func() ([]byte, error) {
			if claimed++; claimed == 100 {
				b.Stall(time.Second)
			}
			return nil, nil
		})})
	t.Logf("%+v", r.Latency)
	if r.Requests != 1000 || r.Failed() != 0 || b.Requests() != 1000 || r.StoppedBy != StopDuration {
		t.Errorf("got %+v, and the backend counted %d; want 1000 responses", r, b.Requests())
	}
	if r.Latency.P90 < 700 || r.Latency.P99 < 900 {
		t.Errorf("latency %+v does not show the stall", r.Latency)
	}
}

func TestOpenLoopCountsWhatItCouldNotSend(t *testing.T) {
	t.Parallel()
	b := startBackend(t, BackendOptions{Delay: time.Hour})
	r := mustRun(t, Options{URL: b.Addr().String(), Connections: 1, Rate: 1000, Duration: 100 * time.Millisecond, Timeout: 500 * time.Millisecond})
	if r.Requests != 100 || r.Failed() != 100 || r.Errors[failUnsent] < 98 || r.Latency.Max < 499 {
		t.Errorf("got %+v, want 100 requests, timed out or unsent", r)
	}
}

func TestClosedLoopAgreesWithTheBackend(t *testing.T) {
	t.Parallel()
	b := startBackend(t, BackendOptions{Name: "b", ReplyBytes: 100_000, Delay: 5 * time.Millisecond})
	r := mustRun(t, Options{URL: b.Addr().String(), Connections: 3, Duration: 500 * time.Millisecond, Body: make([]byte, 2*inlineBodyBytes)})
	n := b.Requests()
	if n == 0 || r.Requests != n || r.Statuses[200] != n || r.AnsweredBy["b"] != n || r.BodyBytes != n*100_000 ||
		r.ConnectionsOpened != 3 || r.Latency.P50 < 5 || r.Seconds < 0.5 || r.StoppedBy != StopDuration {
		t.Errorf("the backend counted %d, and the run %+v", n, r)
	}
}

func TestFailuresAreCountedByKind(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	for reply, want := range map[string]map[string]int64{
		"":                               {failClosed: 2},
		ok + "Content-Len":               {failClosed: 2},
		ok + "Content-Length: 9\r\n\r\n": {failClosed: 2},
		"220 mail ready\r\n\r\n":         {failMalformed: 2},
		"HTTP/1.0 404 Gone\r\n\r\n":      {fail4xx: 2},
		"HTTP/1.0 503 Busy\r\n\r\n":      {fail5xx: 2},
		"HTTP/1.0 302 Found\r\n\r\n":     {},
	} {
		r := mustRun(t, Options{URL: serveOnce(t, reply), Connections: 1, Requests: 2})
		if !maps.Equal(r.Errors, want) || r.Requests != 2 || r.StoppedBy != StopRequests {
			t.Errorf("%q: got %+v, want errors %v", reply, r, want)
		}
	}
}

func TestConnectionClosedWhileIdleIsNoError(t *testing.T) {
	t.Parallel()
	r := mustRun(t, Options{URL: serveOnce(t, "HTTP/1.1 204 No Content\r\n\r\n"), Connections: 1, Requests: 2,
		Keys: sourceFunc(func() ([]byte, error) {
			time.Sleep(staleAfter + 50*time.Millisecond)
			return nil, nil
		})})
	if r.Responses != 2 || r.Failed() != 0 || r.ConnectionsOpened != 2 {
		t.Errorf("got %+v, want 2 responses on 2 connections", r)
	}
}

func TestTargetThatDies(t *testing.T) {
	b := startBackend(t, BackendOptions{})
	o := Options{URL: b.Addr().String(), Connections: 1, Requests: 10}
	o.Keys = sourceFunc(func() ([]byte, error) {
		if b.Requests() == 3 {
			b.Close()
		}
		return nil, nil
	})
	if r := mustRun(t, o); r.Requests != 10 || r.Errors[failConnect] == 0 || r.FirstError == "" {
		t.Errorf("got %+v, want failures to connect", r)
	}
	if _, err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), "cannot open") {
		t.Errorf("a run against a dead target gave %v", err)
	}
}

func TestTLSIsVerified(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	o := Options{URL: server.URL, Connections: 1, Requests: 3}
	if _, err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("an unknown certificate gave %v", err)
	}
	o.TLS = server.Client().Transport.(*http.Transport).TLSClientConfig
	if r := mustRun(t, o); r.Statuses[404] != 3 || r.ConnectionsOpened != 1 {
		t.Errorf("got %+v, want 3 responses on one connection", r)
	}
}

func TestInterruptStillReports(t *testing.T) {
	t.Parallel()
	b := startBackend(t, BackendOptions{})
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	r, err := Run(ctx, Options{URL: b.Addr().String(), Connections: 1, Duration: time.Hour, Timeout: time.Hour,
		Keys: sourceFunc(func() ([]byte, error) {
			if b.Requests() == 5 {
				b.Stall(time.Hour)
			}
			return nil, nil
		}),
		Progress: func(Result) {
			if b.Requests() == 6 {
				interrupt()
			}
		}})
	if err != nil || r.StoppedBy != StopInterrupt || r.Responses != 5 || r.Abandoned != 1 || r.Failed() != 0 {
		t.Errorf("got %+v, %v; want 5 responses and 1 abandoned", r, err)
	}
}

func TestRunEndsWithItsKeys(t *testing.T) {
	t.Parallel()
	broken := errors.New("disk on fire")
	silent, w := io.Pipe()
	defer w.Close()
	for _, tc := range []struct {
		rest     io.Reader
		rate     float64
		duration time.Duration
		stop     Stop
		err      error
	}{
		{strings.NewReader(""), 0, time.Hour, StopKeys, nil},
		{strings.NewReader(""), 1e6, time.Hour, StopKeys, nil},
		{iotest.ErrReader(broken), 0, time.Hour, StopKeyError, broken},
		{silent, 0, time.Second, StopDuration, nil},
	} {
		trace, err := keys.Open("-", io.MultiReader(strings.NewReader("a\nb\nc\n"), tc.rest), keys.TraceOptions{Format: keys.List})
		if err != nil {
			t.Fatal(err)
		}
		b := startBackend(t, BackendOptions{})
		r, err := Run(t.Context(), Options{URL: b.Addr().String(), Connections: 2, Keys: trace, Rate: tc.rate, Duration: tc.duration})
		if !errors.Is(err, tc.err) || r.StoppedBy != tc.stop || r.Requests != 3 || r.Failed() != 0 {
			t.Errorf("got %+v, %v; want 3 requests, stopped by %s", r, err, tc.stop)
		}
	}
}

func TestBackendNamesAreBounded(t *testing.T) {
	tally := newTally("")
	for i := range maxBackendNames + 10 {
		tally.record(outcome{status: 200, backend: []byte{byte(i), byte(i >> 8)}}, time.Time{}, time.Time{})
	}
	if got := tally.snapshot(time.Time{}, time.Time{}).AnsweredBy; len(got) != maxBackendNames+1 || got[otherBackends] != 10 {
		t.Errorf("got %d names, with %d responses left over", len(got), got[otherBackends])
	}
}

// The count covers the whole process, and so the backend too.
func TestRequestsDoNotAllocate(t *testing.T) {
	b := startBackend(t, BackendOptions{ReplyBytes: 1024})
	var served int64
	allocations := testing.AllocsPerRun(1, func() {
		source, _ := keys.Generate(keys.Distribution{Shape: keys.Zipf, Keys: 1000, Exponent: 1}, 1)
		served = mustRun(t, Options{URL: b.Addr().String(), Connections: 2, Requests: 5000, Keys: source}).Responses
	})
	if served != 5000 || allocations > 1000 {
		t.Errorf("%d requests made %v allocations", served, allocations)
	}
}
