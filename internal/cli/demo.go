package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/loadtest"
	"kwise/loadtest/keys"
	"kwise/stats"
)

// demoHistory is the most windows that a pool can keep.
const demoHistory = 1000

// demoPlainFor is the longest that the demo runs before it turns max_imbalance on.
const demoPlainFor = 15 * time.Second

type demoFlags struct {
	bed          testbedOptions
	load         loadtest.Options
	distribution keys.Distribution
	maxImbalance float64
	json         bool
}

func newDemoCommand() *cobra.Command {
	f := demoFlags{
		bed:          testbedOptions{keyIn: "header:X-Key", pool: balancer.Options{Risk: 0.05}, backend: loadtest.BackendOptions{ReplyBytes: 64}},
		load:         loadtest.Options{Connections: 16},
		distribution: keys.Distribution{Keys: 100_000, Exponent: 0.9, HotShare: 0.5},
	}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch kwise spread skewed traffic over its own backends",
		Long: `Start backends and the real proxy on free loopback ports, send them skewed
traffic, and draw a new hash function every few seconds. Each seed's loads are
shown as bars, with the variance, the maximum, the bounds and the verdict.

Halfway through, or after 15s if that is sooner, max_imbalance is turned on. The
demo ends by comparing what the backends served before and after.`,
		Example: `  kwise demo
  kwise demo --duration 10m --distribution uniform --family pairwise`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runDemo(cmd, f) },
	}
	flags := cmd.Flags()
	flags.DurationVarP(&f.load.Duration, "duration", "d", 30*time.Second, "how long to run, at most 24h")
	flags.Float64Var(&f.load.Rate, "rate", 2000, "requests a second")
	flags.IntVar(&f.bed.backends, "backends", 8, "backends to start")
	flags.DurationVar(&f.bed.pool.Every, "reseed-every", 3*time.Second, "time between seeds, from 100ms to 24h")
	flags.StringVar(&f.bed.pool.Family, "family", "polynomial", "hash family")
	flags.StringVar((*string)(&f.distribution.Shape), "distribution", "zipf", "keys: uniform, sequential, zipf or hot")
	flags.Float64Var(&f.maxImbalance, "max-imbalance", 1.05, "the limit on served load to turn on; 0 leaves it off")
	flags.StringVar(&f.bed.listen, "listen", "", "the proxy's `address` (default: a free loopback port)")
	flags.StringVar(&f.bed.admin, "admin", "", "the dashboard's loopback `address` (default: a free port)")
	flags.BoolVar(&f.json, "json", false, "print only a final report, as loadtest --json does")
	return cmd
}

func runDemo(cmd *cobra.Command, f demoFlags) error {
	switch every := f.bed.pool.Every; {
	case f.load.Duration <= 0 || f.load.Duration > 24*time.Hour:
		return errors.New("--duration must be above 0 and at most 24h")
	case !(f.load.Rate > 0):
		return errors.New("--rate must be above 0")
	case every < 100*time.Millisecond || every > 24*time.Hour:
		return errors.New("--reseed-every must be from 100ms to 24h")
	case f.maxImbalance != 0 && !(f.maxImbalance >= 1 && f.maxImbalance <= 1000):
		return errors.New("--max-imbalance must be from 1 to 1000, or 0")
	}
	source, err := generateLoadKeys(f.distribution, 1)
	if err != nil {
		return err
	}
	ctx, cancel := untilSignal(cmd.Context())
	defer cancel()
	// A window for each seed. The keys are made up, so they can be shown.
	f.bed.pool.Window, f.bed.pool.History, f.bed.pool.ShowKeys = f.bed.pool.Every, demoHistory, true
	bed, err := startTestbed(f.bed)
	if err != nil {
		return err
	}
	defer bed.stop()

	out := cmd.OutOrStdout()
	if f.json {
		out = cmd.ErrOrStderr()
	}
	view := &demoView{screen: newScreen(out), pool: bed.service.proxy.Pools()[0], duration: f.load.Duration}
	renderField(out, "Traffic", fmt.Sprintf("%s requests/s, %s", renderCount(f.load.Rate), source.label))
	renderField(out, "Seed", fmt.Sprintf("a new %s hash every %s, for %s or until Ctrl-C", f.bed.pool.Family, f.bed.pool.Every, f.load.Duration))
	plainFor := min(f.load.Duration/2, demoPlainFor)
	if f.maxImbalance != 0 {
		renderField(out, "Limit", fmt.Sprintf("plain hashing for %s, and then max_imbalance: %v", plainFor, f.maxImbalance))
	}
	view.addresses = fmt.Sprintf("Proxy     %s  (keyed by the X-Key header)\nDashboard http://%s/\n", bed.proxyURL(), bed.client.Address())
	if f.json {
		fmt.Fprint(out, view.addresses)
	} else {
		view.begin()
		f.load.Progress = view.update
	}

	f.load.URL, f.load.KeyIn, f.load.Keys = bed.proxyURL(), f.bed.keyIn, source
	limited := make(chan error, 1)
	timer := time.AfterFunc(plainFor, func() { limited <- bed.setMaxImbalance(f.maxImbalance) })
	report, err := measureLoad(ctx, f.load, bed.client, testbedPool)
	if !timer.Stop() {
		err = errors.Join(err, <-limited)
	}
	if report == nil {
		if ctx.Err() != nil {
			return nil // interrupted before the first request
		}
		return err
	}
	report.Keys = source.describe()
	if f.json {
		return errors.Join(err, printJSON(cmd.OutOrStdout(), report), report.failure())
	}
	view.end(report)
	return errors.Join(err, report.failure())
}

// demoView redraws the latest window on a terminal. Elsewhere it appends each
// window once, when it is complete.
type demoView struct {
	screen    *screen
	pool      *balancer.Pool
	addresses string
	duration  time.Duration
	appended  time.Time // the start of the last window that was appended
}

func (v *demoView) begin() {
	v.screen.draw(func(w io.Writer) { fmt.Fprint(w, v.addresses) })
}

func (v *demoView) update(progress loadtest.Result) {
	report := v.pool.Report()
	if !v.screen.redraws() {
		v.append(report.History)
		return
	}
	// Just after a reseed, the window that closed has more to show.
	win := report.Current
	if n := len(report.History); n > 0 && win.Requests < report.History[n-1].Requests/5 {
		win = report.History[n-1]
	}
	frame := func(hotKeys []stats.HotKey) func(io.Writer) {
		return func(w io.Writer) {
			fmt.Fprint(w, v.addresses)
			fmt.Fprintf(w, "Running   %.0fs of %s, %s requests, %s errors\n\n",
				progress.Seconds, v.duration, renderCount(uint64(progress.Requests)), renderCount(uint64(progress.Failed())))
			win.HotKeys = hotKeys
			renderWindow(w, win)
		}
	}
	v.screen.draw(frame(win.HotKeys), frame(nil))
}

func (v *demoView) append(windows []stats.Window) {
	for _, win := range windows {
		if win.Requests > 0 && win.Start.After(v.appended) {
			v.appended = win.Start
			fmt.Fprintln(v.screen.w)
			renderWindow(v.screen.w, win)
		}
	}
}

func (v *demoView) end(report *loadReport) {
	w, load := v.screen.w, report.Pools[testbedPool]
	v.screen.clear()
	phases := load.phases()
	if v.screen.redraws() {
		for _, phase := range phases {
			v.append([]stats.Window{phase.fullest()})
		}
	} else {
		v.append(load.Windows)
	}
	fmt.Fprintln(w)
	report.renderTraffic(w)
	if len(load.Windows) == 0 {
		return
	}
	var ratios []float64
	for _, win := range load.Windows {
		ratios = append(ratios, imbalance(win))
	}
	renderField(w, "Verdicts", renderTallies(load.verdicts()))
	if len(ratios) > 1 {
		renderField(w, "Balance", fmt.Sprintf("Within a window, the busiest backend was the home of %.2f to %.2f times the mean, and over all %d windows of %.2f times.",
			slices.Min(ratios), slices.Max(ratios), len(ratios), imbalance(load.Windows...)))
	}
	if len(phases) == 2 {
		before, after := phases[0].fullest(), phases[1].fullest()
		renderField(w, "Before", fmt.Sprintf("With plain hashing, the busiest backend served %s.", phases[0].describeServed(before)))
		renderField(w, "After", fmt.Sprintf("With max_imbalance: %v, it served %s.", after.MaxImbalance, phases[1].describeServed(after)))
	}
}

// phases splits the windows where max_imbalance came on.
func (p poolLoad) phases() (phases []poolLoad) {
	for i, win := range p.Windows {
		if i == 0 || win.MaxImbalance != p.Windows[i-1].MaxImbalance {
			phases = append(phases, poolLoad{})
		}
		last := &phases[len(phases)-1]
		last.Windows = append(last.Windows, win)
	}
	return phases
}

// describeServed leaves out the windows that were cut much shorter than fullest.
func (p poolLoad) describeServed(fullest stats.Window) string {
	var peaks []float64
	var requests, moved uint64
	for _, win := range p.Windows {
		if 2*win.Requests < fullest.Requests {
			continue
		}
		var peak float64
		for _, b := range win.Backends {
			peak = max(peak, float64(b.Served)/b.Expected)
		}
		peaks, requests, moved = append(peaks, peak), requests+win.Requests, moved+win.Diverted[balancer.DivertedImbalance.String()]
	}
	ends := []string{fmt.Sprintf("%.2f", slices.Min(peaks)), fmt.Sprintf("%.2f", slices.Max(peaks))}
	served := strings.Join(slices.Compact(ends), " to ") + " times the mean"
	if moved > 0 {
		served += fmt.Sprintf(", and %s of the requests were moved, hot keys first", renderPercent(float64(moved)/float64(requests)))
	}
	return served
}
