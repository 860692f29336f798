package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"kwise/balancer"
	"kwise/internal/text"
	"kwise/loadtest"
	"kwise/loadtest/keys"
	"kwise/stats"
)

// loadReportVersion rises when a field of loadReport is removed or changes its
// meaning, and not when one is added.
const loadReportVersion = 1

// loadReport is the outcome of loadtest and of demo.
type loadReport struct {
	FormatVersion int        `json:"format_version"`
	Connections   int        `json:"connections"`
	TargetRate    float64    `json:"target_rate"` // 0 in a closed loop
	Keys          keysReport `json:"keys"`
	loadtest.Result
	Pools      map[string]poolLoad `json:"pools"`
	Thresholds []threshold         `json:"thresholds"`
}

type keysReport struct {
	Source string        `json:"source"`
	Trace  *keys.Summary `json:"trace,omitempty"`
}

// poolLoad is what the target says of one pool's part in a run.
type poolLoad struct {
	// Served counts, by backend, all that it was sent while the run lasted.
	Served map[string]uint64 `json:"served"`

	// Windows are those that got requests during the run, oldest first. The
	// first may hold EarlierRequests from before it.
	Windows         []stats.Window `json:"windows"`
	EarlierRequests uint64         `json:"earlier_requests"`
}

// loadBetween compares two reports on a pool. It uses only the target's clock.
func loadBetween(before, after balancer.Report) poolLoad {
	load := poolLoad{Served: map[string]uint64{}}
	for _, b := range after.Backends {
		load.Served[b.Name] = b.ServedTotal
	}
	for _, b := range before.Backends {
		// A backend that left and came back has started again from zero.
		if total, ok := load.Served[b.Name]; ok && total >= b.ServedTotal {
			load.Served[b.Name] -= b.ServedTotal
		}
	}
	open := before.Current
	for _, w := range append(slices.Clone(after.History), after.Current) {
		var earlier uint64
		if sameWindow(w, open) {
			earlier = open.AllRequests()
		}
		if !w.Start.Before(open.Start) && w.AllRequests() > earlier {
			load.Windows = append(load.Windows, w)
			load.EarlierRequests += earlier
		}
	}
	return load
}

func sameWindow(a, b stats.Window) bool {
	return a.Start.Equal(b.Start) && a.Epoch == b.Epoch && a.Draw == b.Draw
}

// fullest returns the window with the most requests. The ones at the ends of a
// run can be too short to say anything.
func (p poolLoad) fullest() stats.Window {
	return slices.MaxFunc(p.Windows, func(a, b stats.Window) int { return cmp.Compare(a.Requests, b.Requests) })
}

// imbalance is the highest hashed load over its expectation, among the backends
// and over all of the windows together.
func imbalance(windows ...stats.Window) (highest float64) {
	sums := map[string]stats.Backend{}
	for _, w := range windows {
		for _, b := range w.Backends {
			sums[b.Name] = stats.Backend{Hashed: sums[b.Name].Hashed + b.Hashed, Expected: sums[b.Name].Expected + b.Expected}
		}
	}
	for _, b := range sums {
		highest = max(highest, overMean(b))
	}
	return highest
}

// servedImbalance is the highest served load over its share, among the backends. It
// leaves out what a window held before the run.
func (p poolLoad) servedImbalance() (highest float64) {
	var served, requests float64
	for _, n := range p.Served {
		served += float64(n)
	}
	due := map[string]float64{}
	for i, w := range p.Windows {
		n := float64(w.AllRequests())
		if i == 0 {
			n -= float64(p.EarlierRequests)
		}
		requests += n
		for _, b := range w.Backends {
			due[b.Name] += b.Share * n
		}
	}
	for name, n := range p.Served {
		if n > 0 && due[name] > 0 { // a backup has no share
			highest = max(highest, float64(n)*requests/(served*due[name]))
		}
	}
	return highest
}

func (p poolLoad) verdicts() map[string]int64 {
	counts := map[string]int64{}
	for _, w := range p.Windows {
		counts[string(w.Verdict)]++
	}
	return counts
}

// failure says why the run should end with a failing exit status, if it should.
func (r *loadReport) failure() error {
	var reasons []error
	if r.Responses == 0 && r.StoppedBy != loadtest.StopInterrupt {
		reasons = append(reasons, errors.New("no request was answered"))
	}
	for _, t := range r.Thresholds {
		if !t.Met {
			reasons = append(reasons, errors.New(t.String()))
		}
	}
	return errors.Join(reasons...)
}

var stopPhrases = map[loadtest.Stop]string{
	loadtest.StopDuration:  "the time was up",
	loadtest.StopRequests:  "the count was reached",
	loadtest.StopKeys:      "the trace ended",
	loadtest.StopKeyError:  "the trace failed",
	loadtest.StopInterrupt: "interrupted",
}

func (r *loadReport) render(w io.Writer) {
	loop := "closed loop"
	if r.TargetRate > 0 {
		loop = "open loop at " + renderCount(r.TargetRate) + "/s"
	}
	renderField(w, "Target", fmt.Sprintf("%s, %s, %d connections", r.Target, loop, r.Connections))
	if trace := r.Keys.Trace; trace == nil {
		renderField(w, "Keys", r.Keys.Source)
	} else {
		renderField(w, "Keys", fmt.Sprintf("%s (%s)", r.Keys.Source, trace.Reading()))
		if warning := trace.Warning(); warning != "" {
			renderField(w, "Warning", warning)
		}
	}
	r.renderTraffic(w)

	for _, name := range slices.Sorted(maps.Keys(r.Pools)) {
		fmt.Fprintf(w, "\nPool %s\n", text.Printable(name))
		r.Pools[name].render(w)
	}
	if len(r.Pools) == 0 {
		if len(r.AnsweredBy) > 0 {
			renderField(w, "Backends", renderTallies(r.AnsweredBy))
		}
		renderField(w, "Bounds", "not shown: they need --admin, and a pool there that got requests")
	}
	if len(r.Thresholds) > 0 {
		fmt.Fprintln(w)
	}
	for _, t := range r.Thresholds {
		renderField(w, "Threshold", t.String())
	}
}

func (r *loadReport) renderTraffic(w io.Writer) {
	sent := fmt.Sprintf("%s in %.2fs, until %s", renderCount(uint64(r.Requests)), r.Seconds, stopPhrases[r.StoppedBy])
	if r.Abandoned > 0 {
		sent += fmt.Sprintf("; %s more were abandoned", renderCount(uint64(r.Abandoned)))
	}
	renderField(w, "Requests", sent)
	if r.Responses > 0 {
		l := r.Latency
		renderField(w, "Rate", fmt.Sprintf("%s responses/s, %.1f MiB/s of bodies", renderCount(r.Rate), float64(r.BodyBytes)/(1<<20)/r.Seconds))
		renderField(w, "Latency", fmt.Sprintf("p50 %s, p90 %s, p99 %s, p99.9 %s, max %s",
			renderMillis(l.P50), renderMillis(l.P90), renderMillis(l.P99), renderMillis(l.P999), renderMillis(l.Max)))
		renderField(w, "Statuses", renderTallies(r.Statuses))
	}
	renderField(w, "Errors", renderTallies(r.Errors))
	if r.FirstError != "" {
		renderField(w, "", "the first: "+r.FirstError)
	}
}

func (p poolLoad) render(w io.Writer) {
	if len(p.Windows) > 1 {
		renderField(w, "Served", renderTallies(p.Served))
		renderField(w, "Windows", fmt.Sprintf("%s. The fullest of the %d follows; --json has them all.", renderTallies(p.verdicts()), len(p.Windows)))
	}
	shown := p.fullest()
	renderWindow(w, shown)
	if p.EarlierRequests > 0 && sameWindow(shown, p.Windows[0]) {
		renderField(w, "Note", renderCount(p.EarlierRequests)+" of this window's requests came before the run.")
	}
	if shown.Keyless > shown.Requests/2 {
		renderField(w, "Note", "Most requests had no key that this pool reads. Does --key-in match its key setting?")
	}
}

// renderTallies lists counts by name, as many as a rendered window has backends.
func renderTallies[K cmp.Ordered, N int64 | uint64](counts map[K]N) string {
	var parts []string
	for i, name := range slices.Sorted(maps.Keys(counts)) {
		if i == renderedBackends {
			parts = append(parts, fmt.Sprintf("and %d more", len(counts)-i))
			break
		}
		parts = append(parts, fmt.Sprintf("%v: %s", name, renderCount(uint64(counts[name]))))
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

func renderMillis(ms float64) string {
	if ms >= 999.5 {
		return fmt.Sprintf("%.2fs", ms/1e3)
	}
	return fmt.Sprintf("%.3gms", ms)
}
