package cli

import (
	"fmt"
	"math"
	"net/http"
	"os"
	"strings"
	"testing"

	"kwise/balancer"
	"kwise/loadtest"
	"kwise/proxy"
)

// writeOwnLog has a real proxy log 12 requests and a PURGE for the pool web, 30 for
// images, and 3 that reach no pool.
func writeOwnLog(t *testing.T, path string, format proxy.LogFormat) {
	t.Helper()
	bed, err := startTestbed(testbedOptions{backends: 1, keyIn: "uri"})
	if err != nil {
		t.Fatal(err)
	}
	defer bed.stop() // which flushes the log
	opts := bed.service.proxyOptions(bed.config)
	images := opts.Pools[0]
	images.Balancer = balancer.Options{Name: "images", Secret: images.Balancer.Secret}
	opts.Pools = append(opts.Pools, images)
	opts.Routes = []proxy.Route{{PathPrefix: "/web", Pool: "web"}, {PathPrefix: "/images", Pool: "images"}}
	opts.AccessLog = proxy.AccessLog{Path: path, Format: format}
	if err := bed.service.proxy.Reload(opts); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		method, path string
		requests     int64
	}{{http.MethodGet, "images", 30}, {http.MethodGet, "none", 3}, {"PURGE", "web", 1}, {http.MethodGet, "web", 12}} {
		if _, err := loadtest.Run(t.Context(), loadtest.Options{URL: bed.proxyURL() + c.path, Method: c.method, Requests: c.requests, Connections: 1}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestOnlyThePoolsLinesOfOurOwnLogAreCounted(t *testing.T) {
	inSimulationFolder(t)
	saveFile(t, "spread.yaml", "pools: {web: {backends: [a:1, b:1], key: uri, max_imbalance: 1.05}}")
	saveFile(t, "off.yaml", "pools: {web: {backends: [a:1, b:1], key: uri, max_imbalance: 1.05, broadcast: off}}")
	saveFile(t, "renamed.yaml", "pools: {cache: {backends: [a:1, b:1], key: uri}}")
	for _, format := range []proxy.LogFormat{proxy.LogJSON, proxy.LogCombined} {
		log := fmt.Sprint(format, ".log")
		writeOwnLog(t, log, format)
		for args, want := range map[string]uint64{
			"-c two.yaml --pool web":              13, // which does not broadcast
			"-c path.yaml":                        13,
			"-c off.yaml":                         13,
			"-c spread.yaml":                      12,
			"--pool images":                       30,
			"-c renamed.yaml --trace-pool images": 30,
			"":                                    45,
		} {
			r := invokeSimulate(t, "--family pairwise --trace "+log+" "+args)
			notes := strings.Join(r.Notes, " ")
			mixed, stale := strings.Contains(notes, "choose a pool"), strings.Contains(notes, "stale copies")
			if r.Requests != want || mixed != (args == "") || stale != (args == "-c off.yaml") {
				t.Errorf("%s, %q: got %d requests and the notes %q, want %d", format, args, r.Requests, r.Notes, want)
			}
		}
		if exit, _, stderr := invoke(t, "simulate", "-c", "renamed.yaml", "--trace", log); exit != 1 || !strings.Contains(stderr, `30 for "images"`) {
			t.Errorf("%s, for a pool that it lacks: exit %d with %q", format, exit, stderr)
		}
		r, _ := invokeLoad(t, 0, "loadtest", "--trace", log, "--pool", "web", "-c", "1")
		checkServed(t, r, 12)
	}
}

func TestSimulateTakesThePoolAsItWillRun(t *testing.T) {
	inSimulationFolder(t)
	saveFile(t, "burst.yaml", "pools: {web: {backends: [a:1, b:1], max_imbalance: 1.1, imbalance_burst: 8, stats: {window: 10s}}}")
	r := invokeSimulate(t, "-c burst.yaml --family pairwise -n 3000 --rate 100 --replicas 3 --cache-keys 50 --latency 1s")
	replay, busiest := r.Replay, r.Timing.BusiestWindow
	if replay.ImbalanceBurst != 8 || replay.Replicas != 3 || replay.CacheKeys != 50 || replay.Clients < 100 || r.Timing.Whole.Seconds != 30 || busiest.Seconds != 10 {
		t.Errorf("got %+v and %+v", replay, r.Timing)
	}
	if got, want := r.Conclusion.Capacities[0].Rate, 1.1*busiest.Rate/2+3*9/10.; math.Abs(got-want) > 0.1 {
		t.Errorf("a backend needs room for %v requests a second, want %v", got, want)
	}
}

func TestSimulateTakesThePoolsKeyFromALogAndSaysSo(t *testing.T) {
	inSimulationFolder(t)
	saveFile(t, "cookie.yaml", "pools: {web: {backends: [a:1, b:1], key: 'cookie:sid'}}")
	for _, c := range []struct {
		args, field string
		keys        uint64
		lacks       bool
	}{
		{"", "uri", 200, false},
		{"-c three.yaml", "ip", 50, false},
		{"-c path.yaml", "path", 200, false},
		{"-c three.yaml --trace-field path", "path", 200, false},
		{"-c cookie.yaml", "uri", 200, true},
	} {
		r := invokeSimulate(t, "--trace access.log "+c.args)
		lacks := strings.Contains(strings.Join(r.Notes, " "), "lacks the pool's key (cookie:sid)")
		if r.Trace == nil || string(r.Trace.Field) != c.field || r.DistinctKeys != c.keys || lacks != c.lacks {
			t.Errorf("%s: got %d keys from %+v, with the notes %q", c.args, r.DistinctKeys, r.Trace, r.Notes)
		}
	}

	_, stdout, _ := invoke(t, strings.Fields("simulate --seeds 2 --trace access.log --html report.html")...)
	page, _ := os.ReadFile("report.html")
	if want := "format combined, field uri"; !strings.Contains(stdout, want) || !strings.Contains(string(page), want) {
		t.Errorf("the text or the page does not say %q:\n%s", want, stdout)
	}
}
