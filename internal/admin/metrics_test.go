package admin

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// scrape returns the samples by their name and labels, without the prefix.
func (r *rig) scrape() map[string]float64 {
	samples := map[string]float64{}
	for line := range strings.Lines(r.ask("GET /metrics", "").body) {
		if sample, ok := strings.CutPrefix(strings.TrimSpace(line), "kwise_"); ok {
			i := strings.LastIndexByte(sample, ' ')
			samples[sample[:i]] = must(strconv.ParseFloat(sample[i+1:], 64))
		}
	}
	return samples
}

func (r *rig) wantSamples(want map[string]float64) {
	r.t.Helper()
	samples := r.scrape()
	for name, value := range want {
		if got, ok := samples[name]; !ok || got != value {
			r.t.Errorf("%s is %v (present: %v), want %v", name, got, ok, value)
		}
	}
}

// withCaches makes the backends caches, whose X-Cache is the request's key.
func withCaches(t *testing.T) func(*setup) {
	return func(s *setup) {
		s.web().Backends[0].Address = serve(t, func(w http.ResponseWriter, r *http.Request) { w.Header().Set("X-Cache", r.Header.Get("X-Key")) })
		s.resize(3)
	}
}

func TestMetricsShowHitRatesOnlyForCaches(t *testing.T) {
	plain := newRig(t)
	plain.send([]byte("hit"))
	for name := range plain.scrape() {
		if strings.Contains(name, "cache") {
			t.Errorf("a pool without caches has %s", name)
		}
	}

	r := newRig(t, withCaches(t), func(s *setup) { s.resize(1) })
	r.send([]byte("miss"), []byte("hit"), []byte("hit"), []byte("hit"), []byte("pass"))
	testkit.Eventually(t, "the last response to be counted", func() bool { return r.web().Report().Backends[0].Totals.Attempts == 5 })
	r.wantSamples(map[string]float64{
		`window_cache_hit_ratio{pool="web",window="current"}`:                      0.75,
		`window_backend_cache_hit_ratio{backend="b0",pool="web",window="current"}`: 0.75,
		`backend_cache_responses_total{backend="b0",pool="web",result="hit"}`:      3,
		`backend_cache_responses_total{backend="b0",pool="web",result="miss"}`:     1,
		`backend_cache_responses_total{backend="b0",pool="web",result="pass"}`:     1,
	})
}

// withEveryMetric adds a schedule, a certificate, and discovery from a resolver that is silent.
func withEveryMetric(t *testing.T) func(*setup) {
	resolver := must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { resolver.Close() })
	return func(s *setup) {
		s.web().Balancer.Every = 24 * time.Hour
		cert := testkit.NewAuthority(t).Issue(t, "site.test")
		s.proxy.Listeners = append(s.proxy.Listeners, proxy.Listener{Address: "127.0.0.1:0", Certificates: []proxy.KeyPair{{CertFile: cert.CertFile, KeyFile: cert.KeyFile}}})
		s.web().Discovery = proxy.Discovery{Name: "web.test.", Port: 1, Resolver: resolver.LocalAddr().String(), Timeout: 20 * time.Millisecond}
	}
}

func TestMetricsMatchTheReport(t *testing.T) {
	r := newRig(t)
	r.send(testkit.Zipf(1, 200, 100, 1)...)
	r.web().Reseed()
	r.send(testkit.Zipf(2, 50, 100, 1)...)
	testkit.Eventually(t, "the last response to be counted", func() bool { return r.proxy.Counters().Pools["web"].Statuses[1] == 250 })

	report := r.web().Report()
	last := report.History[0]
	r.wantSamples(map[string]float64{
		`window_requests{pool="web",window="current"}`:                               50,
		`window_requests{pool="web",window="last"}`:                                  200,
		`window_max_load_requests{pool="web",window="last"}`:                         float64(last.MaxLoad),
		`window_variance{pool="web",window="last"}`:                                  last.Variance,
		`window_expected_variance{pool="web",window="last"}`:                         last.ExpectedVariance,
		`window_bound_vacuous{bound="markov",pool="web",window="last"}`:              1,
		`window_bound_limit_requests{bound="moment",pool="web",window="last"}`:       last.Bounds.Moment.Limit,
		`window_bound_tail_ratio{bound="chebyshev",pool="web",window="last"}`:        last.Bounds.Chebyshev.Tail,
		`window_backend_hashed_requests{backend="b1",pool="web",window="last"}`:      float64(last.Backends[1].Hashed),
		`backend_served_requests_total{backend="b2",pool="web"}`:                     float64(report.Backends[2].ServedTotal),
		`responses_total{class="2xx",pool="web"}`:                                    250,
		`request_duration_seconds_count{pool="web"}`:                                 250,
		`reseeds_total{cause="manual",pool="web"}`:                                   1,
		`seed_draw{pool="web"}`:                                                      1,
		fmt.Sprintf(`seed_info{fingerprint=%q,pool="web"}`, report.Seed.Fingerprint): 1,
	})
}

func TestMetricsSetServedLoadBesideItsLimit(t *testing.T) {
	r := newRig(t, func(s *setup) { s.web().Balancer.MaxImbalance = 1.5 })
	r.send(slices.Repeat([][]byte{[]byte("hot")}, 61)...)
	w := r.web().Report().Current
	r.wantSamples(map[string]float64{
		`window_backend_served_requests{backend="b1",pool="web",window="current"}`:       float64(w.Backends[1].Served),
		`window_backend_served_limit_requests{backend="b1",pool="web",window="current"}`: 31 + 32,
		`diverted_requests_total{cause="imbalance",pool="web"}`:                          float64(w.Spread[0].Moved),
	})
}

func TestMetricsCountABreachBetweenScrapesOnce(t *testing.T) {
	r := newRig(t)
	for i, sent := 0, 0; sent < 100; i++ {
		if key := []byte(fmt.Sprint(i)); r.web().Explain(key).Home == "b0" {
			r.send(key)
			sent++
		}
	}
	r.wantSamples(map[string]float64{
		`window_verdict{pool="web",verdict="breach",window="current"}`: 1,
		`windows_total{pool="web",verdict="breach"}`:                   0,
	})
	r.web().Reseed()
	r.send([]byte("k"))
	r.web().Reseed()
	for range 2 {
		r.wantSamples(map[string]float64{
			`window_verdict{pool="web",verdict="breach",window="last"}`: 0,
			`windows_total{pool="web",verdict="breach"}`:                1,
			`windows_total{pool="web",verdict="balanced"}`:              1,
		})
	}
}

func TestMetricsShowFailures(t *testing.T) {
	r := newRig(t, withEveryMetric(t))
	r.wantSamples(map[string]float64{`config_last_reload_successful`: 1, `backend_state{backend="b1",pool="web",state="down"}`: 0})

	r.web().SetHealthy("b1", false)
	r.admin.Reloaded(errors.New("bad"))
	testkit.Eventually(t, "a lookup to fail", func() bool { return r.scrape()[`discovery_failures_total{pool="web"}`] > 0 })
	r.wantSamples(map[string]float64{
		`backend_state{backend="b1",pool="web",state="down"}`:                     1,
		`backend_state{backend="b1",pool="web",state="up"}`:                       0,
		`discovery_last_lookup_successful{pool="web"}`:                            0,
		`config_last_reload_successful`:                                           0,
		`pool_status{pool="web",status="warning"}`:                                1,
		`pool_status{pool="web",status="ok"}`:                                     0,
		`finding{backend="b1",kind="backend_down",pool="web",severity="warning"}`: 1,
	})
	r.admin.Reloaded(nil)
	r.wantSamples(map[string]float64{
		`config_last_reload_successful`:          1,
		`config_reloads_total{result="failure"}`: 1,
		`config_reloads_total{result="success"}`: 1,
	})
}

func TestMetricsAreDocumentedConventionalAndFreeOfKeys(t *testing.T) {
	r := newRig(t, withCaches(t), withSecondPool, withEveryMetric(t), func(s *setup) { s.web().Balancer.ShowKeys, s.web().Balancer.MaxImbalance = true, 1.05 })
	key := []byte("s3cr3t")
	r.send([]byte("hit"), key, key, key)
	r.web().Reseed()
	r.web().SetHealthy("b1", false)
	page := r.ask("GET /metrics", "").body
	if strings.Contains(page, string(key)) || strings.Contains(page, r.web().Explain(key).Fingerprint) {
		t.Error("the metrics name a key")
	}

	names := func(pattern, text string) []string {
		found := map[string]bool{}
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found[match[1]] = true
		}
		return slices.Sorted(maps.Keys(found))
	}
	served, documented := names(`# TYPE (kwise_\w+)`, page), names(`(kwise_\w+)`, string(must(os.ReadFile("../../docs/metrics.md"))))
	if !slices.Equal(served, documented) {
		t.Errorf("served     %v\ndocumented %v", served, documented)
	}

	lint := exec.Command(testkit.FindTool(t, "promtool"), "check", "metrics")
	lint.Stdin = strings.NewReader(page)
	if out, err := lint.CombinedOutput(); err != nil {
		t.Errorf("promtool check metrics: %v\n%s", err, out)
	}
}

func TestWindowsTotalCountsWindowsThatLeftTheHistoryUnscraped(t *testing.T) {
	r := newRig(t, func(s *setup) { s.web().Balancer.History = 2 })
	for range 7 {
		r.send([]byte("k"))
		r.web().Reseed()
	}
	var total int
	for _, m := range regexp.MustCompile(`(?m)^kwise_windows_total.* (\d+)$`).FindAllStringSubmatch(r.ask("GET /metrics", "").body, -1) {
		total += must(strconv.Atoi(m[1]))
	}
	if total != 7 {
		t.Errorf("got %d windows, want 7", total)
	}
}
