package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/loadtest"
	"kwise/stats"
)

func invokeLoad(t *testing.T, wantExit int, args ...string) (report loadReport, stderr string) {
	t.Helper()
	exit, stdout, stderr := invoke(t, append(args, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &report); err != nil || exit != wantExit {
		t.Fatalf("%v: exit status %d, %v\n%s%s", args, exit, err, stdout, stderr)
	}
	return report, stderr
}

// checkServed compares the proxy's counts with the replies that the client saw.
func checkServed(t *testing.T, r loadReport, requests int64) {
	t.Helper()
	served := map[string]int64{}
	for name, n := range r.Pools[testbedPool].Served {
		if n > 0 {
			served[name] = int64(n)
		}
	}
	hashed := -int64(r.Pools[testbedPool].EarlierRequests)
	for _, w := range r.Pools[testbedPool].Windows {
		hashed += int64(w.Requests)
	}
	if r.FormatVersion != 1 || r.Statuses[200] != requests || r.Failed() != 0 || hashed != requests || !maps.Equal(served, r.AnsweredBy) {
		t.Errorf("want %d requests; the proxy hashed %d and served %v, and the client saw %+v", requests, hashed, served, r.Result)
	}
}

func TestLoadtestWithItsOwnProxy(t *testing.T) {
	for _, place := range []string{"header:X-User", "cookie:s", "query:k", "path"} {
		r, _ := invokeLoad(t, 0, "loadtest", "-n", "200", "-c", "4", "--distribution", "sequential", "--keys", "50", "--key-in", place)
		checkServed(t, r, 200)
		if w := r.Pools[testbedPool].fullest(); w.Keyless != 0 || w.DistinctKeys != 50 {
			t.Errorf("%s: the proxy saw %d keys, and %d requests without one", place, w.DistinctKeys, w.Keyless)
		}
	}
}

func TestLoadtestReplaysAgainstATarget(t *testing.T) {
	bed, err := startTestbed(testbedOptions{backends: 3, keyIn: "header:X-Key", pool: balancer.Options{Window: 24 * time.Hour}})
	if err != nil {
		t.Fatal(err)
	}
	defer bed.stop()
	trace := filepath.Join(t.TempDir(), "keys.txt")
	saveFile(t, trace, "\ufeffa\r\n\r\nb\r\nc\r\na\r\n")
	args := []string{"loadtest", bed.proxyURL(), "--admin", bed.client.Address(), "--trace", trace, "-c", "2"}

	_, stdout, stderr := invoke(t, args...)
	for _, want := range []string{"1 blank (first at line 2)", "until the trace ended", "p99", "server-3", "Chebyshev", "Verdict"} {
		if !strings.Contains(stdout, want) {
			t.Errorf("the report lacks %q:\n%s%s", want, stdout, stderr)
		}
	}
	second, _ := invokeLoad(t, 0, args...)
	checkServed(t, second, 4)
	var counted int64
	for _, b := range bed.backends {
		counted += b.Requests()
	}
	if counted != 8 {
		t.Errorf("the backends counted %d requests, want 8", counted)
	}
}

func TestLoadtestThresholds(t *testing.T) {
	run := "loadtest -n 20 -c 4 --backends 4 --backend-delay 5ms --keys 1 "
	r, _ := invokeLoad(t, 0, strings.Fields(run+"--max-p99 1h --max-error-rate 0 --min-rate 0.001 --max-imbalance 4 --max-served-imbalance 4 --fail-on-breach")...)
	if len(r.Thresholds) != 6 {
		t.Errorf("judged %v", r.Thresholds)
	}
	for flags, want := range map[string]string{
		"--max-p99 1ms":                            "--max-p99 missed",
		"--max-served-imbalance 3":                 "--max-served-imbalance missed: 4 against 3",
		"--min-rate 1000":                          "--min-rate missed",
		"--max-imbalance 3":                        "--max-imbalance missed: 4 against 3",
		"--max-error-rate 0.5 -H Host:a -H Host:b": "--max-error-rate missed: 1 against 0.5",
		"--fail-on-breach -H Host:a -H Host:b":     "--fail-on-breach could not be measured",
	} {
		if _, stderr := invokeLoad(t, 1, strings.Fields(run+flags)...); !strings.Contains(stderr, want) {
			t.Errorf("%s: got %q, want %q", flags, stderr, want)
		}
	}
}

func TestLoadtestGatesOnServedLoad(t *testing.T) {
	bed, err := startTestbed(testbedOptions{backends: 4, keyIn: "header:X-Key", pool: balancer.Options{Window: 24 * time.Hour}})
	if err != nil {
		t.Fatal(err)
	}
	defer bed.stop()
	run := "loadtest " + bed.proxyURL() + " --admin " + bed.client.Address() + " -n 1000 -c 2 --keys 1 "
	invokeLoad(t, 1, strings.Fields(run+"--max-served-imbalance 1.2")...)

	// One backend may have 1.01 × 250 + 33 requests, whatever the last run left behind.
	if err := bed.setMaxImbalance(1.01); err != nil {
		t.Fatal(err)
	}
	invokeLoad(t, 0, strings.Fields(run+"--max-served-imbalance 1.2")...)
	_, stderr := invokeLoad(t, 1, strings.Fields(run+"--max-imbalance 1.2")...)
	for _, want := range []string{"missed: 4 against 1.2", "judges hashed load", "Served load was 1.", "--max-served-imbalance"} {
		if !strings.Contains(stderr, want) {
			t.Errorf("%q lacks %q", stderr, want)
		}
	}
}

func TestServedImbalanceCountsTheRunAloneByWeight(t *testing.T) {
	load := poolLoad{
		Served: map[string]uint64{"small": 30, "large": 70, "backup": 0}, EarlierRequests: 900,
		Windows: []stats.Window{{Requests: 1000, Backends: []stats.Backend{
			{Name: "small", Share: 0.25, Served: 930}, {Name: "large", Share: 0.75, Served: 70}, {Name: "backup"},
		}}},
	}
	if got := load.servedImbalance(); got != 1.2 {
		t.Errorf("got %v, want 30/25", got)
	}
}

func TestLoadtestInjectsAStall(t *testing.T) {
	r, _ := invokeLoad(t, 0, strings.Fields("loadtest --rate 200 -d 1s -c 2 --backends 1 --backend-stall 1s")...)
	checkServed(t, r, 200)
	if r.Latency.P90 < 500 {
		t.Errorf("latency %+v does not show the stall", r.Latency)
	}
}

func TestLoadtestAndDemoRefuseBadFlags(t *testing.T) {
	backend, err := loadtest.StartBackend(loadtest.BackendOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer backend.Close()
	for args, want := range map[string]string{
		"loadtest URL --backends 2":      "leave out the URL",
		"loadtest URL --fail-on-breach":  "needs --admin",
		"loadtest URL --admin URL":       "admin address",
		"loadtest --admin URL":           "needs a URL",
		"loadtest -d 0s":                 "--duration must be above 0",
		"loadtest --trace x --keys 5":    "cannot be combined with --trace",
		"loadtest --hot-share 0.9":       "needs --distribution hot",
		"loadtest --max-error-rate 5":    "from 0 to 1",
		"loadtest --backends 0":          "--backends must be",
		"loadtest -H secret":             "no colon",
		"loadtest --distribution normal": "unknown key distribution",
		"demo -d 25h":                    "--duration",
		"demo --family md5":              "md5",
		"demo --listen URL":              backend.Addr().String(),
	} {
		exit, _, stderr := invoke(t, strings.Fields(strings.ReplaceAll(args, "URL", backend.Addr().String()))...)
		if exit != 1 || !strings.Contains(stderr, want) {
			t.Errorf("%s: got status %d and %q, want %q", args, exit, stderr, want)
		}
	}
}

func TestLoadBetweenKeepsOnlyTheRunsWindows(t *testing.T) {
	window := func(minute int64, requests uint64) stats.Window {
		return stats.Window{Span: stats.Span{Start: time.Unix(60*minute, 0)}, Requests: requests}
	}
	before := balancer.Report{Current: window(2, 10)}
	for _, tc := range []struct {
		firstHas, earlier uint64
		windows           int
	}{{10, 0, 1}, {15, 10, 2}} {
		after := balancer.Report{History: []stats.Window{window(1, 99), window(2, tc.firstHas), window(3, 7)}, Current: window(4, 0)}
		if got := loadBetween(before, after); len(got.Windows) != tc.windows || got.EarlierRequests != tc.earlier {
			t.Errorf("%+v: got %d windows, with %d earlier requests", tc, len(got.Windows), got.EarlierRequests)
		}
	}
}

func TestScreenFitsTheTerminal(t *testing.T) {
	var out strings.Builder
	s := &screen{w: &out, size: func() (int, int) { return 5, 4 }}
	frame := func(text string) func(io.Writer) { return func(w io.Writer) { fmt.Fprint(w, text) } }
	s.draw(frame("██████\n\nb\n"))
	s.draw(frame("a\nb\nc\nd\n"), frame("a\n\n\nd\n"))
	s.draw(frame("a\nb\nc\nd\n"))
	s.clear()
	got := strings.NewReplacer("\x1b[K\n", "|", "\r\x1b[", "<", "\x1b[J", ">").Replace(out.String())
	if want := "████||b|><3Aa|d|><2Aa|b|c|><3A>"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
