package proxy_test

import (
	"bytes"
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"
	"weak"

	"golang.org/x/net/http2"

	"kwise/internal/testkit"
	"kwise/proxy"
)

func withMemory(limit int64) tweak { return func(o *proxy.Options) { o.Limits.Memory = limit } }

func (p *testProxy) wantNothingHeld() {
	p.t.Helper()
	testkit.Eventually(p.t, "all memory to be given back", func() bool { return p.Counters().MemoryHeld == 0 })
}

func sendEndless(w http.ResponseWriter, r *http.Request) {
	for block := make([]byte, 32<<10); r.URL.Path == "/endless"; {
		if _, err := w.Write(block); err != nil {
			return
		}
	}
}

func TestMemory_AllThatIsCountedIsGivenBack(t *testing.T) {
	onPaths(t, allPaths, func(t *testing.T, p path) {
		rig := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			sendEndless(w, r)
		})
		for _, size := range []int{10, 20 << 10, 500 << 10, 2 << 20} {
			req := rig.request("PUT", "/", bytes.NewReader(make([]byte, size)))
			req.Header.Set("X-Pad", strings.Repeat("x", 6000))
			rig.fetch(req, 200)
			rig.wantNothingHeld()
		}
		resp := rig.begin(rig.request("GET", "/endless", nil))
		testkit.Eventually(t, "the unread response to count", func() bool { return rig.Counters().MemoryHeld > 0 })
		resp.Body.Close()
		rig.transport.CloseIdleConnections()
		rig.wantNothingHeld()
	})
}

func TestMemory_ReloadEndsTheStalledStreamsOfTheLargestHolder(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, path{h2c, plain}, sendEndless, withMemory(1<<30), withTimeouts(proxy.Timeouts{Body: time.Hour}))
	stall := func(streams uint32) *frames {
		client := dialFrames(t, rig.addr)
		must(t, client.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 0}))
		for id := uint32(1); id < 2*streams; id += 2 {
			client.request(id, true, getWith(":path=/endless")...)
			equal(t, "head", client.outcome(id)[:11], ":status=200")
		}
		return client
	}
	small, large := stall(1), stall(200)
	testkit.Eventually(t, "the streams to stall", func() bool { return rig.Counters().MemoryHeld > 18<<20 })

	rig.reload(withMemory(16 << 20))
	frame, err := large.framer.ReadFrame()
	must(t, err)
	if reset, ok := frame.(*http2.RSTStreamFrame); !ok || reset.ErrCode != http2.ErrCodeEnhanceYourCalm {
		t.Errorf("got %v", frame)
	}
	rig.wantFailure("memory_limit")
	testkit.Eventually(t, "memory to be freed", func() bool { return rig.Counters().MemoryHeld < 12<<20 })
	must(t, small.framer.WriteWindowUpdate(1, 100))
	frame, err = small.framer.ReadFrame()
	must(t, err)
	equal(t, "the small holder's next frame", frame.Header().Type, http2.FrameData)
}

func TestMemory_UnfinishedHeadsCount(t *testing.T) {
	t.Parallel()
	rig := newHTTPRig(t, direct, sendEndless, withMemory(16<<20), func(o *proxy.Options) { o.Limits.HeadTimeout = time.Hour })
	for range 450 {
		rig.dial().send("GET / HTTP/1.1\r\nX-Pad: ")
	}
	testkit.Eventually(t, "some of them to be ended", func() bool {
		c := rig.Counters()
		return c.MemoryShed > 0 && c.MemoryHeld < 12<<20
	})
	rig.fetch(rig.request("GET", "/", nil), 200)
}

// A request that its timer kept alive would keep its Server too. The test is not
// parallel, so that no other request takes that one's place.
func TestMemory_FinishedHTTP2RequestIsNotHeldByItsTimer(t *testing.T) {
	var server weak.Pointer[proxy.Server]
	t.Run("one request", func(t *testing.T) {
		rig := newHTTPRig(t, path{h2c, plain}, sendEndless, withTimeouts(proxy.Timeouts{Response: time.Hour, Body: time.Hour}))
		rig.fetch(rig.request("GET", "/", nil), 200)
		server = weak.Make(rig.Server)
	})
	testkit.Eventually(t, "the server to be collected", func() bool {
		runtime.GC()
		return server.Value() == nil
	})
}
