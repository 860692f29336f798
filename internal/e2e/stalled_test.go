//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/balancer"
)

const (
	stalledConns, stalledStreams = 500, 250

	// Four such responses are within an equal share of the limit, so they are not ended
	// even if a busy machine makes their client stall.
	ordinaryBytes = 40 << 10

	// loadPatience is for what has to happen under this test's load, on top of the machine's.
	loadPatience = 5 * time.Minute

	// The memory is the default for a container of 1 GiB. No timeout ends a stall, or a slow run.
	stalledLimits = "limits: {memory: 341MiB, head_timeout: 1h, idle_timeout: 1h}\nroutes: [{pool: web, timeouts: {response: 1h, body: 1h}}]\n"
)

// startSource starts a backend that speaks both versions. It sends an endless body for
// pathEndless, and otherwise reads the request and sends ordinaryBytes.
func startSource(t *testing.T) *backend {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	block := make([]byte, ordinaryBytes)
	server := &http.Server{
		Protocols: new(http.Protocols), ErrorLog: log.New(io.Discard, "", 0),
		// Thousands of buffers of the default size would take gigabytes of the kernel's memory.
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			_ = conn.(*net.TCPConn).SetWriteBuffer(64 << 10)
			return ctx
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = r.Body.Read(make([]byte, 1))
			for _, err := w.Write(block); err == nil && r.URL.Path == pathEndless; {
				_, err = w.Write(block)
			}
		}),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return newBackend("source", listener.Addr().String())
}

// stalling is a way for a client to open all the streams it may, and finish none.
type stalling struct {
	backendProtocol string
	window          uint32 // of each stream
	upload          bool   // the requests' bodies never come
}

func (s stalling) opening() []byte {
	var out bytes.Buffer
	out.WriteString(http2.ClientPreface)
	f := &flooder{Framer: http2.NewFramer(&out, nil)}
	f.encoder = hpack.NewEncoder(&f.block)
	_ = f.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: s.window})
	_ = f.WriteWindowUpdate(0, 1<<30)
	for range stalledStreams {
		_ = f.open(pathEndless, !s.upload, true)
	}
	return out.Bytes()
}

// fetchOrdinary makes one request, and checks all of its response.
func fetchOrdinary(ctx context.Context, conn *http.ClientConn, address string) error {
	ctx, cancel := context.WithTimeout(ctx, loadPatience)
	defer cancel()
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/", nil)
	resp, err := conn.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if n, err := io.Copy(io.Discard, resp.Body); err != nil || n != ordinaryBytes || resp.StatusCode != http.StatusOK {
		return fmt.Errorf("got %s with %d bytes, and %w", resp.Status, n, cmp.Or(err, io.EOF))
	}
	return nil
}

// beOrdinary sends requests on one connection of each version, until stop is called.
func (k *instance) beOrdinary() (stop func() (served int, slowest time.Duration, err error)) {
	var (
		mu       sync.Mutex
		running  sync.WaitGroup
		served   int
		slowest  time.Duration
		failures error
	)
	active, cancel := context.WithCancel(k.t.Context())
	for _, streams := range []int{1, 4} {
		transport := &http.Transport{Protocols: new(http.Protocols)}
		transport.Protocols.SetHTTP1(streams == 1)
		transport.Protocols.SetUnencryptedHTTP2(streams > 1)
		conn, err := transport.NewClientConn(k.t.Context(), "http", k.proxy)
		must(k.t, err)
		context.AfterFunc(active, func() {
			running.Wait()
			_ = conn.Close()
		})
		for range streams {
			running.Go(func() {
				for err := error(nil); err == nil && active.Err() == nil; time.Sleep(10 * time.Millisecond) {
					began := time.Now()
					err = fetchOrdinary(k.t.Context(), conn, k.proxy)
					mu.Lock()
					served, slowest, failures = served+1, max(slowest, time.Since(began)), errors.Join(failures, err)
					mu.Unlock()
				}
			})
		}
	}
	return func() (int, time.Duration, error) {
		cancel()
		running.Wait()
		return served, slowest, failures
	}
}

// awaitUnderLoad is testkit.Eventually with loadPatience, and adds little to the load.
func awaitUnderLoad(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(200 * time.Millisecond) {
		if time.Since(began) > loadPatience {
			t.Fatalf("gave up after %v waiting for %s", loadPatience, what)
		}
	}
}

func TestMemory_StalledStreamsLeaveRoomForAnOrdinaryClient(t *testing.T) {
	for name, s := range map[string]stalling{
		"no window, HTTP/2 behind": {backendProtocol: "http2"},
		"no window, HTTP/1 behind": {backendProtocol: "http1"},
		"unread socket":            {backendProtocol: "http2", window: 1 << 30},
		"bodies that never come":   {backendProtocol: "http2", upload: true},
	} {
		t.Run(name, func(t *testing.T) {
			text := config([]*backend{startSource(t)}, "protocol: "+s.backendProtocol, "connections: {connect_timeout: 1h}") + stalledLimits
			k := run(t, strings.Replace(text, "listen: 127.0.0.1:0", "listen: [{address: '127.0.0.1:0', h2c: true}]", 1))
			stop := k.beOrdinary()

			var conns []net.Conn
			opening := s.opening()
			for i := range stalledConns {
				dialer := net.Dialer{Timeout: loadPatience, LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, byte(1+i/250), byte(1+i%250))}}
				conn, err := dialer.Dial("tcp", k.proxy)
				must(t, err)
				defer conn.Close()
				_, err = conn.Write(opening)
				must(t, err)
				conns = append(conns, conn)
			}
			awaitUnderLoad(t, "the finding", func() bool {
				return slices.ContainsFunc(k.report().Findings, func(f balancer.Finding) bool {
					return f.Kind == "memory_short" && strings.Contains(f.Summary, "limits.memory")
				})
			})
			if !s.upload { // those have nothing buffered, so refusing further ones is enough
				awaitUnderLoad(t, "requests to be ended", func() bool { return k.metric("kwise_memory_shed_total") > 0 })
			}
			time.Sleep(5 * time.Second) // for which the streams stay stalled

			served, slowest, err := stop()
			if err != nil {
				t.Errorf("the ordinary client failed: %v", err)
			}
			peak := k.memory("VmHWM")
			t.Logf("%d ordinary requests were served, the slowest in %v; %d stalled ones were ended; peak resident memory was %.0f MiB",
				served, slowest.Round(time.Millisecond), k.metric("kwise_memory_shed_total"), peak/(1<<20))
			if peak > gibibyte*3/4 && os.Getenv("KWISE_E2E_RACE") == "" { // the detector has memory of its own
				t.Error("that leaves the kernel under a quarter of 1 GiB")
			}
			for _, conn := range conns {
				_ = conn.Close()
			}
			awaitUnderLoad(t, "all memory to be given back", func() bool { return k.metric("kwise_memory_held_bytes") == 0 })
		})
	}
}
