//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/testkit"
)

// ailing returns backends of which, while sick is set, those with these numbers
// answer as the handler does.
func ailing(t *testing.T, n int, sick *atomic.Bool, handler http.HandlerFunc, which ...int) []*backend {
	backends := make([]*backend, n)
	for i := range backends {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if slices.Contains(which, i) && sick.Load() {
				handler(w, r)
			}
			_, _ = io.WriteString(w, "hello")
		}))
		t.Cleanup(server.Close)
		backends[i] = newBackend(backendName(i), server.Listener.Addr().String())
	}
	return backends
}

func serverError(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusInternalServerError)
}

// visit keeps up light traffic until the test ends. Three requests in four have
// the header X-Tenant: big, and each has an X-Key and an X-Forwarded-For of its own.
func (k *instance) visit() {
	var visitors sync.WaitGroup
	var sent atomic.Int64
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}}
	k.t.Cleanup(func() {
		visitors.Wait()
		client.CloseIdleConnections()
	})
	for range 8 {
		visitors.Go(func() {
			for pace := time.Tick(40 * time.Millisecond); k.t.Context().Err() == nil; <-pace {
				n := sent.Add(1)
				req, _ := http.NewRequestWithContext(k.t.Context(), http.MethodGet, "http://"+k.proxy, nil)
				req.Header.Set("X-Key", fmt.Sprint(n))
				req.Header.Set("X-Forwarded-For", fmt.Sprintf("2001:db8:%x::1", n))
				if n%4 > 0 {
					req.Header.Set("X-Tenant", "big")
				}
				if resp, err := client.Do(req); err == nil {
					_, _ = io.Copy(io.Discard, resp.Body)
					_ = resp.Body.Close()
				}
			}
		})
	}
}

// awaitFinding waits for the worst finding to be this one, and for "kwise stats"
// to lead with it and its --check to fail.
func (k *instance) awaitFinding(kind balancer.Kind, backend string, says ...string) {
	k.t.Helper()
	start := time.Now()
	var worst balancer.Finding
	testkit.Eventually(k.t, fmt.Sprint("the finding ", kind, " ", backend), func() bool {
		if findings := k.report().Findings; len(findings) > 0 {
			worst = findings[0]
		}
		return worst.Kind == kind && (worst.Backend == backend || backend == "any")
	})
	k.t.Logf("after %.1fs: %s", time.Since(start).Seconds(), worst.Summary)
	wantText(k.t, "the summary", worst.Summary, says...)
	check := fleet{k}.command("stats", "--check")
	if status := check.Wait(); status != 1 || !strings.Contains(check.Output(), "web ("+string(kind)+")") || strings.Contains(check.Output(), "nothing to do") {
		k.t.Errorf("--check exited with %d after\n%s", status, check.Output())
	}
}

func (k *instance) awaitOK() {
	k.t.Helper()
	start := time.Now()
	k.AwaitLog(1, `msg="status changed" pool=web status=ok`) // with nobody asking for reports
	k.t.Logf("cleared after %.1fs", time.Since(start).Seconds())
	wantText(k.t, "--check", fleet{k}.succeed("stats", "--check"), "nothing to do")
}

// The cases run at once, as they mostly wait. All have the default window, so
// those about load are mended by a reload that starts a new one.
func TestStatus_FindsEachFaultAndClears(t *testing.T) {
	cases := map[string]func(*testing.T, *atomic.Bool){
		"every backend dead": func(t *testing.T, _ *atomic.Bool) {
			backends := []*backend{newBackend("b00", reserveAddress(t)), newBackend("b01", reserveAddress(t))}
			k := run(t, config(backends, "health: {eject_for: 2s}", "slow_start: 1s"))
			k.visit()
			k.awaitFinding(balancer.KindPoolDown, "")
			for _, b := range backends {
				b.startProcess(t, false)
			}
			k.awaitOK()
		},
		"one answers 500": func(t *testing.T, sick *atomic.Bool) {
			k := run(t, config(ailing(t, 4, sick, serverError, 2)))
			k.visit()
			k.awaitFinding(balancer.KindBackendFailing, "b02", "b02 failed 100%")
			sick.Store(false)
			k.awaitOK()
		},
		"one takes 800 ms": func(t *testing.T, sick *atomic.Bool) {
			k := run(t, config(ailing(t, 4, sick, func(http.ResponseWriter, *http.Request) { time.Sleep(800 * time.Millisecond) }, 1)))
			k.visit()
			k.awaitFinding(balancer.KindBackendSlow, "b01", "b01 typically takes")
			sick.Store(false)
			k.awaitOK()
		},
		"pins": func(t *testing.T, sick *atomic.Bool) {
			backends := ailing(t, 8, sick, nil)
			k := run(t, strings.Replace(config(backends, "pins: {big: b06}"), "header:X-Key", "[header:X-Tenant, header:X-Key]", 1))
			k.visit()
			k.awaitFinding(balancer.KindUneven, "b06", "Pinned keys")
			k.reload(config(backends))
			k.awaitOK()
		},
		"a mistyped key": func(t *testing.T, sick *atomic.Bool) {
			right := config(ailing(t, 4, sick, nil))
			k := run(t, strings.Replace(right, "X-Key", "X-Kye", 1))
			k.visit()
			k.awaitFinding(balancer.KindKeyless, "", "header:x-kye")
			k.reload(right)
			k.awaitOK()
		},
		"all behind one address": func(t *testing.T, sick *atomic.Bool) {
			byAddress := strings.Replace(config(ailing(t, 4, sick, nil)), "header:X-Key", "ip", 1)
			k := run(t, byAddress)
			k.visit()
			k.awaitFinding(balancer.KindOneKey, k.explain([]byte("127.0.0.1")).Home, "list it in trusted_proxies")
			k.reload(byAddress + "trusted_proxies: [127.0.0.1]\n")
			k.awaitOK()
		},
		"a failed reload": func(t *testing.T, sick *atomic.Bool) {
			right := config(ailing(t, 2, sick, nil))
			k := run(t, right)
			k.visit()
			k.save(right + "nonsense: 1\n")
			k.expect(http.MethodPost, "/reload", http.StatusUnprocessableEntity)
			k.awaitFinding("reload_failed", "", "nonsense")
			k.reload(right)
			k.awaitOK()
		},
	}
	var all sync.WaitGroup
	for name, test := range cases {
		sick := new(atomic.Bool)
		sick.Store(true)
		all.Go(func() { t.Run(name, func(t *testing.T) { test(t, sick) }) })
	}
	all.Wait()
}

func TestStatus_AFleetAddsUpOutcomesAndNamesTheBackend(t *testing.T) {
	var sick atomic.Bool
	sick.Store(true)
	file := config(ailing(t, 3, &sick, serverError, 1), "stats: {window: 24h}")
	f := fleet{run(t, file), run(t, file)}
	const requests = 300
	f.each(requests, func(i int, clients []*client) error {
		clients[i%2].get(fmt.Append(nil, i))
		return nil
	})

	var pool admin.FleetPool
	testkit.Eventually(t, "every attempt to be counted", func() bool {
		pool = decode[admin.FleetStats](t, f.succeed("stats", "--json")).Pools["web"]
		b := pool.Current.Backends
		return b[0].Attempts+b[1].Attempts+b[2].Attempts == requests
	})
	for i, b := range pool.Current.Backends {
		failed := b.Served * uint64(i%2)
		if b.Failed != failed || b.Statuses.ServerError != failed || b.Statuses.Success != b.Served-failed ||
			b.Bytes != 5*b.Served || b.BusySeconds <= 0 || b.Latency.P50 <= 0 {
			t.Errorf("merged %+v", b)
		}
	}
	check := f.command("stats", "--check")
	if status := check.Wait(); status != 1 || len(pool.Findings) != 1 || pool.Findings[0].Backend != "b01" {
		t.Errorf("--check exited with %d, and the findings are %+v", status, pool.Findings)
	}
	wantText(t, "--check", check.Output(), "CRITICAL  web (backend_failing): On all 2 replicas")
}
