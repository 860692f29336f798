package cli

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

func serveOn(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// holdRequest starts a request that lasts until a.release is closed, and returns
// its backend's name and a way to look at that backend.
func (a *adminTarget) holdRequest(t *testing.T) (string, func() balancer.BackendReport) {
	name := a.web().Explain([]byte("/slow")).Home
	backend := func() balancer.BackendReport {
		all := a.web().Report().Backends
		return all[slices.IndexFunc(all, func(b balancer.BackendReport) bool { return b.Name == name })]
	}
	var request sync.WaitGroup
	request.Go(func() { a.get(t, "/slow") })
	t.Cleanup(request.Wait)
	testkit.Eventually(t, "a request in flight", func() bool { return backend().InFlight == 1 })
	return name, backend
}

func TestDrainWaitsForEveryReplica(t *testing.T) {
	idle, busy := startAdminTarget(t, ""), startAdminTarget(t, "")
	name, backend := busy.holdRequest(t)
	drain := "drain " + name + " --admin " + idle.address + "," + busy.address

	expectCommand(t, drain+" --timeout 2s", 1,
		idle.address+": backend "+name+" of pool web is drained", busy.address+": gave up waiting", "1 in flight")
	if state := backend().State; state != balancer.StateDraining {
		t.Errorf("after the timeout the backend is %s", state)
	}
	expectCommand(t, drain+" --undo", 0, "is back, in state slow_start")

	var releaser sync.WaitGroup
	releaser.Go(func() {
		defer close(busy.release)
		testkit.Eventually(t, "the drain", func() bool { return backend().State == balancer.StateDraining })
	})
	got := commandJSON[map[string][]drainResult](t, drain, 0)["replicas"]
	if len(got) != 2 || got[1].InFlight != 0 || got[1].State != balancer.StateDraining || backend().InFlight != 0 {
		t.Errorf("got %+v, with %d in flight", got, backend().InFlight)
	}
	releaser.Wait()
}

func TestDrainFailsIfItIsUndoneMeanwhile(t *testing.T) {
	a := startAdminTarget(t, "")
	name, backend := a.holdRequest(t)
	var command sync.WaitGroup
	command.Go(func() { expectCommand(t, "drain "+name+" --admin "+a.address, 1, "no longer draining") })
	testkit.Eventually(t, "the drain", func() bool { return backend().State == balancer.StateDraining })
	expectCommand(t, "drain --undo "+name+" --admin "+a.address, 0)
	command.Wait()
}

func TestUndoSaysWhetherTheBackendPassedItsProbe(t *testing.T) {
	var sick atomic.Bool
	address := serveOn(t, func(w http.ResponseWriter, _ *http.Request) {
		if sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	a := startAdminTarget(t, "", func(p *proxy.Pool) {
		p.Backends = []proxy.Backend{{Name: "a", Address: strings.TrimPrefix(address, "http://")}}
		p.Health = proxy.Health{Probe: proxy.ProbeHTTP, Interval: time.Hour, Timeout: time.Minute}
		p.Balancer.SlowStart = time.Hour
	})
	drain := "drain a --admin " + a.address
	expectCommand(t, drain, 0)
	sick.Store(true)
	expectCommand(t, drain+" --undo", 1, "is undone, but it fails its probe")
	expectCommand(t, drain, 0)
	sick.Store(false)
	expectCommand(t, drain+" --undo", 0, "is back, in state slow_start")
}

func TestDrainWarnsOfAnEmptyPool(t *testing.T) {
	a := startAdminTarget(t, "")
	a.web().SetHealthy("a", false)
	a.web().SetHealthy("b", false)
	expectCommand(t, "drain c --admin "+a.address, 0, "no backend up")
}

func TestDrainOfAStickyPoolWaitsForSilence(t *testing.T) {
	a := startAdminTarget(t, "", func(p *proxy.Pool) { p.Sticky.Cookie = "kw" })
	drain := "drain c --admin " + a.address
	expectCommand(t, drain+" --idle 1h --timeout 1s", 1, "gave up waiting for the sessions of c to be silent for 1h", "--force")
	for flags, keeps := range map[string]bool{" --idle 100ms": true, " --force": false} {
		if got := commandJSON[map[string][]drainResult](t, drain+flags, 0)["replicas"][0]; got.KeepsSessions != keeps || got.IdleSeconds < 0.1 {
			t.Errorf("%s: got %+v", flags, got.Drain)
		}
	}
	expectCommand(t, drain+" --force --undo", 1, "--force cannot be combined with --undo")
	expectCommand(t, drain+" --force --idle 1s", 1, "--idle cannot be combined with --force")
}
