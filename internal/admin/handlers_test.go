package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"kwise/balancer"
	"kwise/internal/testkit"
)

func TestStatsReportsTheTrafficAndTrimsTheHistory(t *testing.T) {
	r := newRig(t, withSecondPool)
	for _, n := range []int{10, 20} {
		r.send(testkit.Zipf(1, n, 50, 1)...)
		r.web().Reseed()
	}
	r.send(testkit.Zipf(1, 30, 50, 1)...)

	for query, want := range map[string]string{
		"":                    "2 pools, [10 20] then 30",
		"?pool=web&history=1": "1 pools, [20] then 30",
		"?history=0":          "2 pools, [] then 30",
		"?history=99":         "2 pools, [10 20] then 30",
	} {
		var got Stats
		if err := json.Unmarshal([]byte(r.ask("GET /stats"+query, "").body), &got); err != nil {
			t.Fatal(err)
		}
		var past []uint64
		for _, w := range got.Pools["web"].History {
			past = append(past, w.Requests)
		}
		if got := fmt.Sprint(len(got.Pools), " pools, ", past, " then ", got.Pools["web"].Current.Requests); got != want {
			t.Errorf("/stats%s: %s, want %s", query, got, want)
		}
	}
}

func TestExplainAgreesWithTheProxyAndKeepsTheKeyToItself(t *testing.T) {
	r := newRig(t)
	const key = "session=s3cr3t &+%\xff"
	got := must(r.client.Explain(t.Context(), "", []byte(key)))
	if want := r.web().Explain([]byte(key)); !reflect.DeepEqual(got.Explanation, want) || got.Pool != "web" {
		t.Errorf("got %+v, want %+v", got, want)
	}
	r.send([]byte(key), []byte(key))
	if w := r.web().Report().Current; w.Requests != 2 || w.MaxBackend != got.Backend {
		t.Errorf("%d requests went to %s, want 2 to %s", w.Requests, w.MaxBackend, got.Backend)
	}
	for _, route := range []string{"GET /explain?key=s3cr3t", "GET /explain?key=s3cr3t&pool=no", "GET /stats", "GET /metrics"} {
		if shown := r.ask(route, "").body + r.events.String(); strings.Contains(shown, "s3cr3t") {
			t.Errorf("after %s, the key is in the answer or the log:\n%s", route, shown)
		}
	}
}

func TestBadRequestsAreExplainedAndChangeNothing(t *testing.T) {
	r := newRig(t, withSecondPool)
	const form = "Content-Type: " + formType
	for _, c := range []struct {
		line, body, header string
		status             int
		want               string
	}{
		{"GET /reseed?pool=web", "", form, 405, "Method Not Allowed"},
		{"POST /reseed", "", form, 400, "several pools"},
		{"POST /reseed?pool=wbe", "", form, 404, "the pools are api, web"},
		{"POST /reseed?pool=web&darw=3", "", form, 400, "unknown parameter"},
		{"POST /reseed?pool=web", "pool=api", form, 400, "more than once"},
		{"POST /reseed?pool=web", `{"draw":3}`, "Content-Type: application/json", 415, "in the query"},
		{"POST /reseed?pool=web&draw=3", "", form, 400, "epoch and draw"},
		{"POST /reseed?pool=web&at=2030-01-01T00:00:00Z", "", form, 400, "epoch and draw"},
		{"POST /reseed?pool=web&epoch=0&draw=-1", "", form, 400, "whole numbers"},
		{"POST /reseed?pool=web&epoch=0&draw=3&at=noon", "", form, 400, "RFC 3339"},
		{"POST /reseed?pool=web&epoch=0&draw=3&at=0001-01-01T00:00:00Z", "", form, 400, "since 1970"},
		{"POST /reseed?pool=web&epoch=0&draw=3&at=9999-01-01T00:00:00Z", "", form, 409, "ahead"},
		{"POST /reseed?pool=web&epoch=7&draw=3", "", form, 409, "not in epoch 7"},
		{"POST /reload", "", form, 409, "no configuration file"},
		{"POST /reload?force=1", "", form, 400, "no parameters"},
		{"POST /drain?pool=web", "", form, 400, "b0, b1, b2"},
		{"POST /drain?pool=web&backend=b9", "", form, 404, "b0, b1, b2"},
		{"GET /stats?history=-1", "", form, 400, "number of windows"},
		{"GET /explain?pool=web", "", form, 400, "key is empty"},
		{"GET /explain?pool=web&key=%zz", "", form, 400, "percent-encoded"},
		{"POST /explain?pool=web", "key=" + strings.Repeat("k", MaxKeyBytes+1), form, 400, "longer than 64 KiB"},
		{"POST /explain?pool=web", "key=" + strings.Repeat("k", maxBodyBytes), form, 413, "larger than 256 KiB"},
		{"GET /dashboard/..%2fserver.go", "", form, 404, "not found"},
	} {
		if got := r.ask(c.line, c.body, c.header); got.status != c.status || !strings.Contains(got.body, c.want) {
			t.Errorf("%s: %d %s, want %d with %q", c.line, got.status, got.body, c.status, c.want)
		}
	}
	for _, pool := range r.proxy.Pools() {
		if seed := pool.Report().Seed; seed.Draw != 0 || !seed.NextReseed.IsZero() {
			t.Errorf("pool %s has seed %+v", pool.Name(), seed)
		}
	}
}

func TestReseedMovesOnlyTheNamedPool(t *testing.T) {
	r := newRig(t, withSecondPool)
	got := must(r.client.Reseed(t.Context(), "web"))
	if got.Seed.Draw != 1 || got.Seed != r.web().Report().Seed {
		t.Errorf("got %+v, want the pool's seed at draw 1", got)
	}
	r.ask("POST /reseed?pool=web&epoch=0&draw=7", "")
	if api, web := r.proxy.Pools()[0].Report().Seed.Draw, r.web().Report().Seed.Draw; api != 0 || web != 7 {
		t.Errorf("api is at draw %d and web at %d, want 0 and 7", api, web)
	}
}

func TestDrainDivertsUntilUndone(t *testing.T) {
	r := newRig(t, func(s *setup) { s.web().Balancer.SlowStart = -1 })
	key := []byte("k")
	home := r.web().Explain(key).Home
	for _, want := range []Drain{
		{Pool: "web", Backend: home, State: balancer.StateDraining, Available: 2},
		{Pool: "web", Backend: home, State: balancer.StateUp, Available: 3},
	} {
		on := want.State == balancer.StateDraining
		set, status := must(r.client.SetDraining(t.Context(), "", home, on)), must(r.client.DrainStatus(t.Context(), "", home))
		if set != want || status != want {
			t.Errorf("got %+v and then %+v, want %+v", set, status, want)
		}
		if diverted := r.web().Explain(key).Backend != home; diverted != on {
			t.Errorf("draining %v, but diverted %v", on, diverted)
		}
	}
}

func TestReloadReportsItsFailure(t *testing.T) {
	r := newRig(t, func(s *setup) { s.admin.Reload = func() error { return errors.New("kwise.yaml:3: bad") } })
	if got := r.ask("POST /reload", ""); got.status != http.StatusUnprocessableEntity || got.body != `{"error":"kwise.yaml:3: bad"}`+"\n" {
		t.Errorf("got %d %s", got.status, got.body)
	}
}

func TestOnlyReadinessFollowsReady(t *testing.T) {
	var ready atomic.Bool
	r := newRig(t, func(s *setup) { s.admin.Ready = ready.Load })
	for on, want := range map[bool]int{false: 503, true: 200} {
		ready.Store(on)
		if readyz, healthz := r.ask("GET /readyz", "").status, r.ask("GET /healthz", "").status; readyz != want || healthz != 200 {
			t.Errorf("ready %v: /readyz %d and /healthz %d, want %d and 200", on, readyz, healthz, want)
		}
	}
}
