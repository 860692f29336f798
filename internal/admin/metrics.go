package admin

import (
	"log/slog"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"kwise/balancer"
	"kwise/proxy"
	"kwise/stats"
)

// maxScrapes bounds the work that callers without a token can cause at once.
const maxScrapes = 8

var (
	verdicts = []stats.Verdict{stats.Balanced, stats.HotKeys, stats.Breach}
	statuses = []balancer.Status{balancer.StatusOK, balancer.StatusWarning, balancer.StatusCritical}
	states   = []balancer.State{balancer.StateUp, balancer.StateSlowStart, balancer.StateJoining, balancer.StateEjected, balancer.StateDown, balancer.StateDraining}
)

func (s *Server) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		&collector{server: s},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog:            slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	})
}

// collector turns reports into metrics at each scrape, so requests pay nothing
// for them, and the series of a pool or backend end when it does.
type collector struct {
	server *Server
}

// Describe sends nothing, which makes the collector an unchecked one: each
// metric is declared once, where it is collected.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(ch chan<- prometheus.Metric) {
	out := series{ch: ch, descs: map[string]*prometheus.Desc{}}
	counters := c.server.opts.Proxy.Counters()
	c.collectProcess(out, counters)
	collectCertificates(out, c.server.opts.Proxy.Certificates())

	for _, pool := range c.server.opts.Proxy.Pools() {
		name, report := pool.Name(), pool.Report()
		out := out.with("pool", name)
		collectTraffic(out, counters.Pools[name])
		collectStatus(out, report.Assessment)
		collectPool(out, report)
		collectWindow(out.with("window", "current"), report.Current)
		if n := len(report.History); n > 0 {
			collectWindow(out.with("window", "last"), report.History[n-1])
		}
	}
}

func (c *collector) collectProcess(out series, counters proxy.Counters) {
	opts, reloads := c.server.opts, c.server.reloadRecord()
	out.with("version", opts.Version).with("goversion", runtime.Version()).gauge("build_info", "Always 1; the labels name the build.", 1)
	out.flag("ready", "Whether /readyz passes.", opts.Ready())

	for result, n := range map[string]uint64{"success": reloads.succeeded, "failure": reloads.failed} {
		out.with("result", result).counter("config_reloads_total", "Reloads of the configuration.", n)
	}
	out.flag("config_last_reload_successful", "Whether the last reload, or else the start, succeeded.", !reloads.lastFailed)
	out.instant("config_last_reload_success_timestamp_seconds", "When the configuration in use was loaded.", reloads.lastSuccess)

	out.gauge("client_connections", "Open client connections.", float64(counters.Connections))
	out.counter("client_connections_accepted_total", "Client connections accepted.", counters.Accepted)
	out.counter("accept_errors_total", "Failures to accept a connection, as when file descriptors run out.", counters.AcceptErrors)
	out.counter("client_connections_shed_total", "Connections of the largest holders that were closed, as file descriptors or max_connections ran short.", counters.ConnectionsShed)
	out.counter("backend_connections_denied_total", "Backend connections that were not made, as file descriptors ran short.", counters.DialsDenied)
	out.gauge("memory_held_bytes", "Bytes held for clients, as limits.memory counts them.", float64(counters.MemoryHeld))
	out.gauge("memory_limit_bytes", "The value of limits.memory in force.", float64(counters.MemoryLimit))
	out.counter("memory_shed_total", "Requests and connections ended to keep within limits.memory.", counters.MemoryShed)
	out.counter("panics_total", "Panics recovered while serving a request.", counters.Panics)
	out.counter("access_log_dropped_lines_total", "Access log lines dropped because the writer fell behind.", counters.AccessLogDropped)
	out.counter("event_log_dropped_lines_total", "Events dropped because standard error fell behind.", opts.EventsDropped())
	out.counters("refused_requests_total", "Requests refused before they reached a pool.", "reason", counters.Refused)
}

func collectCertificates(out series, certificates []proxy.Certificate) {
	for _, c := range certificates {
		source := "file"
		if c.ACME {
			source = "acme"
		}
		out := out.with("certificate", c.Name).with("source", source)
		out.flag("certificate_last_update_successful", "0 while the certificate cannot be reread, obtained or renewed.", c.Problem == nil)
		if !c.NotAfter.IsZero() {
			out.instant("certificate_start_timestamp_seconds", "When the certificate in use became valid.", c.NotBefore)
			out.instant("certificate_expiry_timestamp_seconds", "When the certificate in use expires.", c.NotAfter)
		}
	}
}

func collectTraffic(out series, c proxy.PoolCounters) {
	for i, n := range c.Statuses {
		out.with("class", strconv.Itoa(i+1)+"xx").counter("responses_total", "Responses to clients, by status class.", n)
	}
	out.histogram("request_duration_seconds", "Time from a complete request head to the end of the response.", c.Latency)
	out.counters("failures_total", "Requests without a complete response from a backend.", "reason", c.Failures)
	out.counter("retries_total", "Attempts after a request's first.", c.Retries)
	out.counter("retries_denied_total", "Retries that the budget did not allow.", c.RetriesDenied)
	out.counter("trailers_dropped_total", "Requests that lost unannounced trailers on a shared HTTP/2 connection.", c.TrailersDropped)
	out.counter("ejections_total", "Times a backend was taken out after failed requests.", c.Ejections)
	out.counter("broadcasts_total", "Requests that were sent to every backend, such as purges.", c.Broadcasts)
	out.counter("broadcast_misses_total", "Times a backend missed a broadcast while it was out, and so may hold a stale copy.", c.BroadcastMisses)
	if c.Discovery {
		out.counter("discovery_failures_total", "DNS lookups that failed or came back empty.", c.DiscoveryFailures)
		out.flag("discovery_last_lookup_successful", "Whether the last DNS lookup gave backends.", !c.DiscoveryFailing)
	}
}

func collectStatus(out series, a balancer.Assessment) {
	for _, status := range statuses {
		out.with("status", string(status)).flag("pool_status", "1 for the pool's status, 0 for the others.", a.Status == status)
	}
	for _, f := range a.Findings {
		out.with("kind", string(f.Kind)).with("severity", string(f.Severity)).with("backend", f.Backend).
			gauge("finding", "1 while the finding stands.", 1)
	}
}

func collectOutcomes(out series, o stats.Outcomes) {
	out.counter("backend_attempts_total", "Attempts that ended on the backend, refused connections included.", o.Attempts)
	out.counter("backend_failed_attempts_total", "Attempts that got a 5xx, or by the backend's fault no complete response.", o.Failed)
	for i, n := range o.Statuses.Classes() {
		out.with("class", strconv.Itoa(i+1)+"xx").counter("backend_responses_total", "The backend's responses, by status class.", n)
	}
	out.counter("backend_response_bytes_total", "Bytes of the backend's response bodies.", o.Bytes)
	out.sum("backend_busy_seconds_total", "Time from the start to the end of each attempt on the backend.", o.BusySeconds)
	if c := o.Cache; c != (stats.Cache{}) {
		out.counters("backend_cache_responses_total", "The backend's responses, by what they say its cache did.", "result",
			map[string]uint64{"hit": c.Hits, "miss": c.Misses, "pass": c.Passes})
	}
}

func collectPool(out series, r balancer.Report) {
	out.with("family", r.Family).with("independence", strconv.Itoa(r.Independence)).with("placement", string(r.Placement)).
		gauge("pool_info", "Always 1; the labels name the pool's hash.", 1)
	out.gauge("pool_backends", "Backends in the pool, in any state.", float64(len(r.Backends)))
	out.gauge("queued_requests", "Requests waiting for a backend to come under its max_requests.", float64(r.Queued))
	out.counters("diverted_requests_total", "Times a request was sent past its home backend.", "cause", r.DivertedTotal)
	out.counters("reseeds_total", "Changes of seed.", "cause", r.ReseedsTotal)
	for verdict, n := range r.WindowsTotal {
		out.with("verdict", string(verdict)).counter("windows_total", "Closed windows, by verdict.", n)
	}

	out.with("fingerprint", r.Seed.Fingerprint).gauge("seed_info", "Always 1; replicas with the same seed have the same fingerprint.", 1)
	out.gauge("seed_epoch", "The scheduled epoch of the newest seed.", float64(r.Seed.Epoch))
	out.gauge("seed_draw", "The draw of the newest seed within its epoch.", float64(r.Seed.Draw))
	out.gauge("seed_rollover_ratio", "Share of keys that use the newest seed.", r.Seed.Rollover)
	if !r.Seed.NextReseed.IsZero() {
		out.instant("seed_next_reseed_timestamp_seconds", "When the next reseed is planned.", r.Seed.NextReseed)
	}

	for _, b := range r.Backends {
		out := out.with("backend", b.Name)
		for _, state := range states {
			out.with("state", string(state)).flag("backend_state", "1 for the backend's state, 0 for the others.", b.State == state)
		}
		out.gauge("backend_weight", "The backend's weight.", b.Weight)
		out.gauge("backend_in_flight_requests", "Requests in flight to the backend.", float64(b.InFlight))
		out.counter("backend_hashed_requests_total", "Requests whose home was the backend.", b.HashedTotal)
		out.counter("backend_served_requests_total", "Requests sent to the backend.", b.ServedTotal)
		out.counter("backend_pinned_requests_total", "Requests whose key is pinned to the backend.", b.PinnedTotal)
		out.counter("backend_sticky_requests_total", "Requests that followed their session to the backend.", b.StickyTotal)
		out.counter("backend_unhashed_requests_total", "Keyless requests that round robin or least requests gave the backend.", b.UnhashedTotal)
		collectOutcomes(out, b.Totals)
	}
}

func collectWindow(out series, w stats.Window) {
	out.gauge("window_requests", "Hashed requests in the window.", float64(w.Requests))
	out.gauge("window_distinct_keys", "Estimate of the distinct keys in the window.", float64(w.DistinctKeys))
	out.gauge("window_f2", "Estimate of the sum of the keys' squared request counts.", w.F2)
	out.gauge("window_max_load_requests", "Hashed requests of the fullest backend.", float64(w.MaxLoad))
	out.gauge("window_variance", "Mean squared distance of hashed loads from their expectations.", w.Variance)
	out.gauge("window_expected_variance", "Expectation of the variance over seeds.", w.ExpectedVariance)
	out.gauge("window_risk_ratio", "Chance that the limits allow for any backend passing its own.", w.Risk)
	if rate, ok := w.Cache.HitRate(); ok {
		out.gauge("window_cache_hit_ratio", "The pool's cache hits over its hits and misses.", rate)
	}
	for _, v := range verdicts {
		out.with("verdict", string(v)).flag("window_verdict", "1 for the window's verdict, 0 for the others.", w.Verdict == v)
	}
	for name, b := range map[string]*stats.Bound{"markov": &w.Bounds.Markov, "chebyshev": &w.Bounds.Chebyshev, "moment": w.Bounds.Moment} {
		if b == nil {
			continue
		}
		out := out.with("bound", name)
		out.gauge("window_bound_limit_requests", "The bound's limit for the fullest backend, covering all backends at once.", b.Limit)
		out.gauge("window_bound_tail_ratio", "The bound on the chance of a maximum this high.", b.Tail)
		out.flag("window_bound_vacuous", "Whether the limit is every request, and so promises nothing.", b.Vacuous)
	}
	for _, b := range w.Backends {
		out := out.with("backend", b.Name)
		out.gauge("window_backend_hashed_requests", "Requests in the window whose home was the backend.", float64(b.Hashed))
		out.gauge("window_backend_expected_requests", "The backend's share of the window's requests.", b.Expected)
		out.gauge("window_backend_limit_requests", "The backend's lowest limit; hashed load above it is a breach.", b.Limit)
		if w.MaxImbalance > 0 {
			out.gauge("window_backend_served_requests", "Requests in the window that were sent to the backend.", float64(b.Served))
			out.gauge("window_backend_served_limit_requests", "The most that max_imbalance lets the backend serve in the window.", float64(b.ServedLimit))
		}
		if rate, ok := b.Cache.HitRate(); ok {
			out.gauge("window_backend_cache_hit_ratio", "The backend's cache hits over its hits and misses.", rate)
		}
		for percentile, seconds := range map[string]float64{"50": b.Latency.P50, "99": b.Latency.P99} {
			if seconds > 0 {
				out.with("percentile", percentile).gauge("window_backend_latency_seconds", "The wait for the head of the backend's responses.", seconds)
			}
		}
	}
}

// series sends metrics that share a set of labels.
type series struct {
	ch             chan<- prometheus.Metric
	descs          map[string]*prometheus.Desc
	labels, values []string
}

func (s series) with(label, value string) series {
	s.labels = append(slices.Clip(s.labels), label)
	s.values = append(slices.Clip(s.values), value)
	return s
}

func (s series) gauge(name, help string, value float64) {
	s.send(prometheus.NewConstMetric(s.desc(name, help), prometheus.GaugeValue, value, s.values...))
}

func (s series) flag(name, help string, on bool) {
	value := 0.0
	if on {
		value = 1
	}
	s.gauge(name, help, value)
}

func (s series) instant(name, help string, t time.Time) {
	s.gauge(name, help, float64(t.UnixMilli())/1000)
}

func (s series) counter(name, help string, n uint64) { s.sum(name, help, float64(n)) }

func (s series) sum(name, help string, value float64) {
	s.send(prometheus.NewConstMetric(s.desc(name, help), prometheus.CounterValue, value, s.values...))
}

func (s series) counters(name, help, label string, counts map[string]uint64) {
	for value, n := range counts {
		s.with(label, value).counter(name, help, n)
	}
}

func (s series) histogram(name, help string, h proxy.Histogram) {
	s.send(prometheus.NewConstHistogram(s.desc(name, help), h.Count, h.Sum, h.Buckets, s.values...))
}

func (s series) desc(name, help string) *prometheus.Desc {
	if s.descs[name] == nil {
		s.descs[name] = prometheus.NewDesc("kwise_"+name, help, s.labels, nil)
	}
	return s.descs[name]
}

// send passes an error on to the registry, which logs it and serves the rest.
func (s series) send(m prometheus.Metric, err error) {
	if err != nil {
		m = prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	s.ch <- m
}
