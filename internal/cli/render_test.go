package cli

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"kwise/stats"
)

func renderedWindow(win stats.Window) string {
	var out strings.Builder
	renderWindow(&out, win)
	return out.String()
}

func TestRenderWindow(t *testing.T) {
	start := time.Date(2030, 1, 2, 15, 4, 0, 0, time.UTC)
	got := renderedWindow(stats.Window{
		Span:     stats.Span{Start: start, End: start.Add(time.Minute), ClosedBy: stats.CutTime, Epoch: 7},
		Premise:  stats.Premise{Risk: 0.05},
		Requests: 2400, DistinctKeys: 90, MaxLoad: 1500, MaxBackend: "a", Variance: 90000, ExpectedVariance: 12.34,
		Backends: []stats.Backend{
			{Name: "a", Expected: 1200, Limit: 1800, Hashed: 1500, Served: 1400},
			{Name: "b\x1b", Expected: 1200, Limit: 1800, Hashed: 900, Served: 1000},
		},
		Bounds: stats.Bounds{
			Markov:    stats.Bound{TailTwice: 0.5, TailOne: 0.8, LimitOne: 2400, Tail: 1, Limit: 2400, Vacuous: true},
			Chebyshev: stats.Bound{TailTwice: 1e-9, TailOne: 0.1, LimitOne: 1620, Tail: 0.2, Limit: 1800.9},
		},
		HotKeys:  []stats.HotKey{{Key: "k\n\x1b[2J", Backend: "a", Requests: 600}, {Fingerprint: "00ff", Backend: "a", Requests: 24}},
		Diverted: map[string]uint64{"down": 0, "load_cap": 100},
		Verdict:  stats.HotKeys, Summary: "Keys repeat.",
	})
	const want = `Window of 1m0s from 15:04:00 UTC (closed by time), epoch 7, draw 0
2,400 requests, about 90 distinct keys

Backend  Hashed  Served  /mean  ┊ mean  ┃ limit  ░ also served
a         1,500   1,400   1.25  ████████████████████████┊█████      ┃
b\x1b       900   1,000   0.75  ██████████████████░░    ┊           ┃

Maximum   1,500 hashed to a, 1.25 times its mean of 1,200
Variance  90,000 observed, 12.3 expected by chance (the spread of the loads)
Diverted  100 (load_cap)
Hot keys  "k\n\x1b[2J" on a, 25% of requests
          00ff on a, 1% of requests

Bound (from)          One: 2×mean  maximum  limit  Any: maximum  limit
Markov (mean)               ≤ 50%    ≤ 80%      -             -      -
Chebyshev (variance)     ≤ 0.001%    ≤ 10%  1,620         ≤ 20%  1,800
The chance that one given backend, or any, gets twice its mean or the maximum,
and the load that it passes with chance ≤ 5%. At -, the bound cannot say.

Verdict   hot_keys: Keys repeat.
`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestRenderWindowKeepsTheFullestOfMany(t *testing.T) {
	win := stats.Window{Requests: 19900}
	for i := range uint64(200) {
		win.Backends = append(win.Backends, stats.Backend{Name: fmt.Sprint("node-", i), Expected: 99.5, Limit: 300, Hashed: i})
	}
	got := renderedWindow(win)
	if !strings.Contains(got, "node-199 ") || strings.Contains(got, "node-167 ") || !strings.Contains(got, "and 168 more") {
		t.Errorf("want the fullest 32 of 200:\n%s", got)
	}
	if win.Backends[0].Name != "node-0" {
		t.Error("rendering reordered the window's backends")
	}
}

func TestRenderWindowSetsServedLoadBesideItsLimit(t *testing.T) {
	win := stats.Window{
		Requests: 180, Sticky: 20, MaxImbalance: 1.05,
		Backends: []stats.Backend{
			{Name: "a", Share: 0.5, Expected: 90, Hashed: 180, Served: 94, ServedLimit: 103},
			{Name: "b", Share: 0.5, Expected: 90, Sticky: 20, Served: 106, ServedLimit: 123},
		},
		Spread: []stats.SpreadKey{{Key: "hot\x1b", Home: "a", Moved: 86, To: []stats.Move{{Backend: "b", Requests: 86}}}},
	}
	var out strings.Builder
	renderWindow(&out, win)
	for _, want := range []string{
		"20 that followed their sessions", "█ served", "a 180 94 0.94", `"hot\x1b" from a: 86 to b`,
		"106 by b, 1.06 times its mean. max_imbalance: 1.05 holds it to 123",
	} {
		if !strings.Contains(strings.Join(strings.Fields(out.String()), " "), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
}
