package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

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

func (p poolLoad) verdicts() map[string]int64 {
	counts := map[string]int64{}
	for _, w := range p.Windows {
		counts[string(w.Verdict)]++
	}
	return counts
}

type thresholdFlags struct {
	p99                        time.Duration
	errorRate, rate, imbalance float64
	breach                     bool
}

// threshold is one requirement on a run.
type threshold struct {
	Flag  string   `json:"flag"`
	Limit float64  `json:"limit"`
	Value *float64 `json:"value"` // nil if it could not be measured, which fails
	Met   bool     `json:"met"`
	unit  string
}

func (t *thresholdFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.DurationVar(&t.p99, "max-p99", 0, "fail if the 99th percentile of latency is higher")
	flags.Float64Var(&t.errorRate, "max-error-rate", 0, "fail if a larger `share` of the requests fails, from 0 to 1")
	flags.Float64Var(&t.rate, "min-rate", 0, "fail with fewer responses a second")
	flags.Float64Var(&t.imbalance, "max-imbalance", 0, "fail if a backend's hashed load is a higher `multiple` of its mean")
	flags.BoolVar(&t.breach, "fail-on-breach", false, "fail if a window's verdict is breach")
}

func (t *thresholdFlags) judge(cmd *cobra.Command, r *loadReport) []threshold {
	var worst, breaches float64
	for _, pool := range r.Pools {
		worst = max(worst, imbalance(pool.Windows...))
		breaches += float64(pool.verdicts()[string(stats.Breach)])
	}
	judged := []threshold{}
	add := func(flag, unit string, limit, value float64, measured, met bool) {
		if cmd.Flags().Changed(flag) {
			judged = append(judged, threshold{Flag: flag, Limit: limit, Met: measured && met, unit: unit})
			if measured {
				judged[len(judged)-1].Value = &value
			}
		}
	}
	p99, failed := t.p99.Seconds()*1e3, float64(r.Failed())/float64(r.Requests)
	add("max-p99", " ms", p99, r.Latency.P99, r.Responses > 0, r.Latency.P99 <= p99)
	add("max-error-rate", "", t.errorRate, failed, r.Requests > 0, failed <= t.errorRate)
	add("min-rate", "/s", t.rate, r.Rate, true, r.Rate >= t.rate)
	add("max-imbalance", "", t.imbalance, worst, worst > 0, worst <= t.imbalance)
	if t.breach {
		add("fail-on-breach", " windows", 0, breaches, len(r.Pools) > 0, breaches == 0)
	}
	return judged
}

func (t threshold) String() string {
	if t.Value == nil {
		return "--" + t.Flag + " could not be measured"
	}
	word := "missed"
	if t.Met {
		word = "met"
	}
	return fmt.Sprintf("--%s %s: %.6g%s against %.6g%s", t.Flag, word, *t.Value, t.unit, t.Limit, t.unit)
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
