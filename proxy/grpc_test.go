package proxy_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

// call starts a gRPC call with an empty message.
func (f *frames) call(more ...string) *frames {
	f.request(1, false, getWith(append(more, ":method=POST", "content-type=application/grpc+proto", "te=trailers")...)...)
	must(f.t, f.framer.WriteData(1, true, make([]byte, 5)))
	return f
}

// reply returns the frames of the call's reply: fields, or the name of any other frame.
func (f *frames) reply() string {
	for parts := []string{}; ; {
		frame, err := f.framer.ReadFrame()
		must(f.t, err)
		switch frame := frame.(type) {
		case *http2.RSTStreamFrame:
			return strings.Join(append(parts, frame.ErrCode.String()), " | ")
		case *http2.DataFrame:
			parts = append(parts, "DATA")
		case *http2.MetaHeadersFrame:
			var fields []string
			for _, field := range frame.Fields {
				if field.Name != "grpc-message" && field.Name != "content-type" {
					fields = append(fields, field.Name+"="+field.Value)
				}
			}
			parts = append(parts, strings.Join(fields, " "))
		}
		if last, ok := frame.(interface{ StreamEnded() bool }); ok && last.StreamEnded() {
			return strings.Join(parts, " | ")
		}
	}
}

func TestGRPC_EveryEndReachesTheClientAsItsStatus(t *testing.T) {
	type testCase struct {
		fields  []string
		tweak   tweak
		backend func(*backendFrames) // nil if the call does not get there
		want    string
	}
	begin := func(b *backendFrames) {
		b.head(false, ":status=200")
		must(b.t, b.framer.WriteData(b.stream, false, make([]byte, 5)))
	}
	silent, brief := func(*backendFrames) {}, withTimeouts(proxy.Timeouts{Response: 200 * time.Millisecond, Body: 200 * time.Millisecond})
	onCases(t, map[string]testCase{
		"trailers only": {
			backend: func(b *backendFrames) { b.head(true, ":status=200", "grpc-status=5") },
			want:    ":status=200 grpc-status=5",
		},
		"trailers only, with a length": {
			backend: func(b *backendFrames) { b.head(true, ":status=200", "content-length=0", "grpc-status=5") },
			want:    ":status=200 grpc-status=5 content-length=0",
		},
		"backend unreachable": {tweak: func(o *proxy.Options) { o.Pools[0].Backends[0].Address = deadAddr(t) }, want: ":status=200 grpc-status=14"},
		"no route":            {tweak: func(o *proxy.Options) { o.Routes[0].Host = "other.test" }, want: ":status=200 grpc-status=12"},
		"body too large":      {tweak: func(o *proxy.Options) { o.Routes[0].MaxBodyBytes = 4 }, want: ":status=200 grpc-status=8"},
		"backend dies first":  {backend: func(b *backendFrames) { b.closeWrite() }, want: ":status=200 grpc-status=14"},
		"backend dies later": {
			backend: func(b *backendFrames) { begin(b); b.closeWrite() },
			want:    ":status=200 | DATA | grpc-status=14",
		},
		"backend resets first": {
			backend: func(b *backendFrames) { must(b.t, b.framer.WriteRSTStream(b.stream, http2.ErrCodeEnhanceYourCalm)) },
			want:    "ENHANCE_YOUR_CALM",
		},
		"backend resets later": {
			backend: func(b *backendFrames) { begin(b); must(b.t, b.framer.WriteRSTStream(b.stream, http2.ErrCodeCancel)) },
			want:    ":status=200 | DATA | CANCEL",
		},
		"our timeout": {tweak: brief, backend: silent, want: ":status=200 grpc-status=4"},
		"deadline": {
			fields: []string{"grpc-timeout=1500m"}, want: ":status=200 grpc-status=4",
			backend: func(b *backendFrames) { b.await(http2.FrameRSTStream) },
		},
		"deadline in the reply": {fields: []string{"grpc-timeout=2S"}, backend: begin, want: ":status=200 | DATA | grpc-status=4"},
		"deadline beyond our timeouts": {
			fields: []string{"grpc-timeout=99999999H"}, tweak: brief, want: ":status=200 grpc-status=0",
			backend: func(b *backendFrames) {
				b.await(http2.FrameSettings) // the question that follows a second of silence
				b.head(true, ":status=200", "grpc-status=0")
			},
		},
	}, func(t *testing.T, c testCase) {
		backend := newRawBackend(t)
		var tweaks []tweak
		if c.tweak != nil {
			tweaks = append(tweaks, c.tweak)
		}
		addr := backend.addr
		if c.backend == nil {
			addr = serveFrames(t, func(*http2.Framer, uint32) error { return nil })
		}
		client := dialFrames(t, path{h2c, h2c}.start(t, pki{}, addr, tweaks).addr).call(c.fields...)
		if c.backend != nil {
			c.backend(acceptFrames(t, backend).awaitRequest())
		}
		equal(t, "reply", client.reply(), c.want)
	})
}

func TestGRPC_CallCutByAShutdownIsUnavailable(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	p := path{h2c, h2c}.start(t, pki{}, backend.addr, nil)
	client := dialFrames(t, p.addr).call()
	acceptFrames(t, backend).awaitRequest()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_ = p.Shutdown(ctx)
	// On a busy machine the moment for last words can pass, which gRPC reads the same way.
	for {
		frame, err := client.framer.ReadFrame()
		if err != nil {
			break
		}
		if head, ok := frame.(*http2.MetaHeadersFrame); ok {
			equal(t, "status", head.RegularFields()[1].Value, "14")
		}
	}
	equal(t, "calls cut", p.counters().Failures["shutdown"]+p.counters().Failures["client_closed"], 1)
}

func TestGRPC_ProbeFollowsTheHealthService(t *testing.T) {
	t.Parallel()
	l, server, state := listen(t), grpc.NewServer(), health.NewServer()
	grpc_health_v1.RegisterHealthServer(server, state)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	p := startProxy(t, withBackends(l.Addr().String()), withHTTP2Backends, withPool(func(p *proxy.Pool) {
		p.Health = proxy.Health{Probe: proxy.ProbeGRPC, Service: "shop.Cart", Interval: 10 * time.Millisecond, Timeout: patience}
	}))
	p.awaitState("b0", balancer.StateDown)
	equal(t, "the cause is logged", strings.Contains(p.events.String(), "unknown service"), true)
	state.SetServingStatus("shop.Cart", grpc_health_v1.HealthCheckResponse_SERVING)
	p.awaitState("b0", balancer.StateUp)
	state.SetServingStatus("shop.Cart", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	p.awaitState("b0", balancer.StateDown)
}

// When backends are slow, a busy client gives up on far more calls than the budget for resets.
func TestGRPC_CallsThatAreGivenUpDoNotCostTheConnection(t *testing.T) {
	t.Parallel()
	const rounds, each = 12, 200
	var arrived atomic.Int32
	p := path{h2c, h2c}.start(t, pki{}, serveFrames(t, func(*http2.Framer, uint32) error {
		arrived.Add(1)
		return nil
	}), nil)
	client := dialFrames(t, p.addr)
	for round := range uint32(rounds) {
		for i := range uint32(each) {
			client.request(2*(round*each+i)+1, true, getWith(":method=POST", "content-type=application/grpc")...)
		}
		testkit.Eventually(t, "the calls to arrive", func() bool { return uint32(arrived.Load()) == (round+1)*each })
		time.Sleep(50 * time.Millisecond) // the age from which a reset is free
		for i := range uint32(each) {
			must(t, client.framer.WriteRSTStream(2*(round*each+i)+1, http2.ErrCodeCancel))
		}
		testkit.Eventually(t, "the calls to end", func() bool { return p.counters().Failures["client_closed"] == uint64((round+1)*each) })
	}
	equal(t, "connections ended", p.Counters().Refused["http2_protocol"], 0)
}
