package proxy_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
	"kwise/stats"
)

func TestHitRate_IsReadBeforeResponseRules(t *testing.T) {
	type cache struct {
		header string
		want   stats.Cache
	}
	onCases(t, map[string]cache{
		"the usual headers": {"", stats.Cache{Hits: 2, Misses: 1, Passes: 1}},
		"a named one":       {"X-Own", stats.Cache{Misses: 4}},
		"one never sent":    {"X-Other", stats.Cache{}},
		"off":               {"off", stats.Cache{}},
	}, func(t *testing.T, c cache) {
		for _, p := range []path{direct, {h2c, h2c}} {
			r := newHTTPRig(t, p, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("X-Cache", r.URL.Path[1:])
				w.Header().Set("X-Own", "MISS")
			}, func(o *proxy.Options) {
				o.Pools[0].HitHeader = c.header
				o.Routes = []proxy.Route{{Pool: "web", ResponseHeaders: proxy.HeaderRules{Remove: []string{"X-Cache", "X-Own"}}}}
			})
			for _, target := range []string{"/MISS", "/HIT", "/HIT", "/BYPASS"} {
				resp, _ := r.fetch(r.request("GET", target, nil), 200)
				equal(t, "X-Cache", resp.Header.Get("X-Cache"), "")
			}
			testkit.Eventually(t, "the attempts to end", func() bool { return r.member("b0").Totals.Attempts == 4 })
			equal(t, "counts", r.member("b0").Totals.Cache, c.want)
		}
	})
}

func TestHitRate_CountsTheMissesOfACacheThatMarksOnlyHits(t *testing.T) {
	t.Parallel()
	r := newHTTPRig(t, direct, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/old" {
			w.Header().Set("Age", "7")
		}
	}, withPool(func(p *proxy.Pool) { p.Balancer.Now = testkit.NewClock(time.Now().Add(time.Hour)).Now }))
	for i, want := range []stats.Cache{{}, {}, {Hits: 1, Misses: 2}, {Hits: 1, Misses: 3}} {
		r.fetch(r.request("GET", []string{"/a", "/b", "/old", "/c"}[i], nil), 200)
		testkit.Eventually(t, "the attempt to end", func() bool { return r.member("b0").Totals.Attempts == uint64(i+1) })
		equal(t, fmt.Sprint("counts after request ", i), r.member("b0").Totals.Cache, want)
	}
}

func TestHitRate_ARetriedResponseCountsForItsOwnBackend(t *testing.T) {
	t.Parallel()
	failing := serveHTTP(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Cache", "MISS")
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	p, _ := startPool(t, 1, withBackends(failing), withPool(func(p *proxy.Pool) { p.Retry.Statuses = []int{503} }))
	equal(t, "answer", p.dial().ask(p.keyFor("b1")).body, "b0")
	equal(t, "the cache", p.outcomes("b1").Cache, stats.Cache{Misses: 1})
	equal(t, "the other", p.outcomes("b0").Cache, stats.Cache{})
}
