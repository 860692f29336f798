//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
)

const (
	// floodRounds ends a flood that the proxy does not.
	floodRounds = 300_000

	// memoryAllowance is what the process may map beyond its start. Much of it is
	// for thread stacks and the race detector.
	memoryAllowance = 384 << 20
)

// flooder is an HTTP/2 client that writes frames by hand.
type flooder struct {
	*http2.Framer
	block   bytes.Buffer
	encoder *hpack.Encoder
	stream  uint32
}

// open sends a request's head, with further fields given as name and value.
func (f *flooder) open(path string, last, whole bool, more ...string) error {
	f.block.Reset()
	fields := append([]string{":method", "GET", ":scheme", "http", ":authority", "e2e.test", ":path", path}, more...)
	for i := 0; i < len(fields); i += 2 {
		_ = f.encoder.WriteField(hpack.HeaderField{Name: fields[i], Value: fields[i+1]})
	}
	f.stream = (f.stream + 1) | 1
	return f.WriteHeaders(http2.HeadersFrameParam{StreamID: f.stream, BlockFragment: f.block.Bytes(), EndStream: last, EndHeaders: whole})
}

// then opens a stream in the first round, and repeats a frame for it.
func then(path string, last, whole bool, frame func(*flooder) error) func(*flooder) error {
	return func(f *flooder) error {
		if f.stream == 0 {
			return f.open(path, last, whole)
		}
		return frame(f)
	}
}

func floods() map[string]func(*flooder) error {
	var expansion []string
	for range 1000 {
		expansion = append(expansion, "x-pad", strings.Repeat("x", 3000)) // a byte each, after the first
	}
	return map[string]func(*flooder) error{
		"resets sent": func(f *flooder) error {
			_ = f.open(pathEndless, true, true)
			return f.WriteRSTStream(f.stream, http2.ErrCodeCancel)
		},
		"resets caused": func(f *flooder) error {
			_ = f.open(pathEndless, true, true)
			return f.WriteWindowUpdate(f.stream, 1<<31-1)
		},
		"malformed heads":        func(f *flooder) error { return f.open("/", true, true, "connection", "close") },
		"streams past the limit": func(f *flooder) error { return f.open(pathEndless, true, true) },
		"empty CONTINUATION":     then("/", true, false, func(f *flooder) error { return f.WriteContinuation(f.stream, false, nil) }),
		"endless CONTINUATION": then("/", true, false, func(f *flooder) error {
			return f.WriteContinuation(f.stream, false, bytes.Repeat([]byte{0x90}, 4096))
		}),
		"header expansion": func(f *flooder) error { return f.open("/", true, true, expansion...) },
		"SETTINGS":         func(f *flooder) error { return f.WriteSettings() },
		"PING":             func(f *flooder) error { return f.WritePing(false, [8]byte{}) },
		"PRIORITY":         func(f *flooder) error { return f.WritePriority(9, http2.PriorityParam{}) },
		"unknown frames":   func(f *flooder) error { return f.WriteRawFrame(0xf0, 0, 0, nil) },
		"empty DATA":       then("/", false, true, func(f *flooder) error { return f.WriteData(f.stream, false, nil) }),
		"tiny window updates": then(pathEndless, true, true, func(f *flooder) error {
			_ = f.WriteWindowUpdate(0, 1)
			return f.WriteWindowUpdate(f.stream, 1)
		}),
	}
}

// flood repeats round until the proxy says why it ends the connection.
func (k *instance) flood(t *testing.T, round func(*flooder) error) http2.ErrCode {
	conn, err := net.DialTimeout("tcp", k.proxy, patience)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	out := bufio.NewWriter(conn)
	f := &flooder{Framer: http2.NewFramer(out, conn)}
	f.encoder = hpack.NewEncoder(&f.block)
	_, _ = out.WriteString(http2.ClientPreface)
	must(t, f.WriteSettings())

	var over atomic.Bool
	stopped := make(chan struct{})
	defer func() {
		over.Store(true)
		_ = conn.Close()
		<-stopped
	}()
	go func() {
		defer close(stopped)
		for i := 0; i < floodRounds && !over.Load() && round(f) == nil; i++ {
			if i < 200 {
				_ = out.Flush()
			}
		}
		_ = out.Flush()
	}()
	for in := http2.NewFramer(nil, conn); ; {
		frame, err := in.ReadFrame()
		must(t, err)
		if goAway, ok := frame.(*http2.GoAwayFrame); ok {
			return goAway.ErrCode
		}
	}
}

func TestHTTP2_AFloodEndsOnlyItsOwnConnection(t *testing.T) {
	t.Parallel()
	k := run(t, strings.Replace(config(startBackends(t, 2), briefIdle), "listen: 127.0.0.1:0", "listen: [{address: '127.0.0.1:0', h2c: true}]", 1))
	baseline := k.baseline()
	limit := uint64(k.memory("VmData")) + memoryAllowance
	must(t, unix.Prlimit(k.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}, nil))

	// One ordinary connection has to last through all of them.
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	ordinary, err := transport.NewClientConn(t.Context(), "http", k.proxy)
	must(t, err)
	var served atomic.Int64
	var over atomic.Bool
	failure := make(chan string, 1)
	go func() {
		defer close(failure)
		for !over.Load() {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+k.proxy+"/", nil)
			resp, err := ordinary.RoundTrip(req)
			if err == nil {
				_, err = io.Copy(io.Discard, resp.Body)
				_ = resp.Body.Close()
			}
			if err != nil {
				failure <- err.Error()
				return
			} else if resp.StatusCode != http.StatusOK {
				failure <- resp.Status
				return
			}
			served.Add(1)
			time.Sleep(time.Millisecond)
		}
	}()

	for name, round := range floods() {
		t.Run(name, func(t *testing.T) {
			if code := k.flood(t, round); code != http2.ErrCodeEnhanceYourCalm {
				t.Errorf("got GOAWAY with %v", code)
			}
			before := served.Load()
			testkit.Eventually(t, "the ordinary client to be served", func() bool { return served.Load() > before || len(failure) > 0 })
		})
	}
	over.Store(true)
	if text, failed := <-failure; failed {
		t.Errorf("the ordinary client got %s", text)
	}
	must(t, ordinary.Close())
	k.awaitBaseline(baseline)
	if got, want := k.metric(`kwise_refused_requests_total{reason="http2_protocol"}`), len(floods()); got != want {
		t.Errorf("%d connections were counted as refused, want %d", got, want)
	}
	t.Logf("%d ordinary requests were served; peak resident memory was %.0f MiB", served.Load(), k.memory("VmHWM")/(1<<20))
}
