package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"kwise/loadtest/keys"
	"kwise/loadtest/simulate"
)

func newSimulateCommand() *cobra.Command {
	var f simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Predict the balance of some traffic, and say what to set",
		Long: `Say what to set for some traffic, and what capacity each backend then needs.

The traffic is replayed at a log's own times, or at --rate, and no network is used.
The replay shows the balance, the requests a second and the cache misses under
plain hashing, a reseed, max_load_factor and max_imbalance. The traffic is also
routed under many seeds of each hash family, to show the maximum load and how often
each bound was broken. With --compare, also report the share of keys and of requests
that a new config would move.

Ctrl-C and --timeout report the seeds finished so far, with exit status 1.`,
		Example: `  kwise simulate
  kwise simulate --trace access.log.gz --backends 12 --html report.html
  kwise simulate --trace keys.txt --rate 500 --replicas 3 --cache-keys 10000
  kwise simulate --trace keys.txt --config kwise.yaml --compare next.yaml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			f.given = cmd.Flags().Changed
			return runSimulate(cmd, &f)
		},
	}
	f.register(cmd)
	return cmd
}

func runSimulate(cmd *cobra.Command, f *simulateFlags) error {
	if err := f.check(); err != nil {
		return err
	}
	opts, notes, err := f.options()
	if err != nil {
		return err
	}
	if f.html != "" {
		if err := checkReportPath(f.html, f.trace, f.config, f.compare); err != nil {
			return fmt.Errorf("--html: %w", err)
		}
	}

	ctx, stop := untilSignal(cmd.Context())
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, f.timeout)
	defer cancel()
	report, err := f.simulate(ctx, cmd, opts)
	why := "interrupted"
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		why = fmt.Sprintf("reached --timeout %v", f.timeout)
	}
	if err != nil && ctx.Err() != nil {
		return errors.New(why + " before the first seed was finished")
	}
	if err != nil {
		return err
	}
	report.Notes = append(report.Notes, notes...)

	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.WriteText(cmd.OutOrStdout())
	}
	if f.html != "" {
		err = errors.Join(err, saveHTMLReport(f.html, report))
	}
	if report.Seeds < report.SeedsRequested {
		err = errors.Join(err, fmt.Errorf("%s after %d of %d seeds", why, report.Seeds, report.SeedsRequested))
	}
	return err
}

// simulate reads the traffic and runs the seeds, showing progress meanwhile.
func (f *simulateFlags) simulate(ctx context.Context, cmd *cobra.Command, opts simulate.Options) (*simulate.Report, error) {
	progress := &simulateProgress{total: uint64(opts.Seeds)}
	defer progress.show(newScreen(cmd.ErrOrStderr()))()

	// A read from a pipe cannot be interrupted, only left behind.
	read := make(chan simulatedTraffic, 1)
	go func() { read <- f.readTraffic(ctx, cmd.InOrStdin(), progress.requests.Store) }()
	var in simulatedTraffic
	select {
	case in = <-read:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if in.err != nil {
		return nil, in.err
	}

	progress.began.Store(new(time.Now()))
	opts.Source, opts.Progress = in.label, func() { progress.seeds.Add(1) }
	report, err := simulate.Run(ctx, in.traffic, opts)
	if err == nil && in.trace != nil {
		report.Trace = in.trace
		report.Notes = append(report.Notes, f.traceNotes(*in.trace)...)
	}
	return report, err
}

func (f *simulateFlags) traceNotes(trace keys.Summary) (notes []string) {
	if warning := trace.Warning(); warning != "" {
		notes = append(notes, "In the trace, "+warning+".")
	}
	own := len(trace.Pools) > 0
	if !own && (f.given("trace-pool") || f.given("pool") && f.config == "") {
		notes = append(notes, "Only kwise's own log names pools, so all of this trace is counted.")
	}
	if own && f.logSample > 0 && f.logSample < 1 {
		notes = append(notes, fmt.Sprintf("With access_log.sample: %v the log has only that share of the keys, so the pool's real load is higher.", f.logSample))
	}
	return notes
}

type simulatedTraffic struct {
	traffic *simulate.Traffic
	label   string
	trace   *keys.Summary // nil if the keys were generated
	err     error
}

func (f *simulateFlags) readTraffic(ctx context.Context, stdin io.Reader, progress func(uint64)) simulatedTraffic {
	source, err := (&loadtestFlags{trace: f.trace, traceOptions: f.traceOptions, distribution: f.distribution, seed: f.seed}).openKeys(stdin, f.poolKey...)
	if err != nil {
		return simulatedTraffic{err: err}
	}
	defer source.close()
	limit := f.requests
	if source.trace == nil && limit == 0 {
		limit = defaultSimulatedRequests
	}
	in := simulatedTraffic{label: source.label}
	in.traffic, in.err = simulate.Count(ctx, source.Source, limit, progress)
	if source.trace != nil {
		in.trace = new(source.trace.Summary())
	}
	return in
}

type simulateProgress struct {
	total           uint64
	requests, seeds atomic.Uint64
	began           atomic.Pointer[time.Time] // nil while the traffic is read
}

// show draws the progress until the function that it returns is called.
func (p *simulateProgress) show(s *screen) (stop func()) {
	interval := 5 * time.Second
	if s.redraws() {
		interval = 200 * time.Millisecond
	}
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		defer s.clear()
		for wait := min(interval, time.Second); ; wait = interval {
			select {
			case now := <-time.After(wait):
				s.draw(func(w io.Writer) { fmt.Fprintln(w, p.describe(now)) })
			case <-done:
				return
			}
		}
	})
	return func() { close(done); drawing.Wait() }
}

func (p *simulateProgress) describe(now time.Time) string {
	began, seeds := p.began.Load(), p.seeds.Load()
	if began == nil {
		return fmt.Sprintf("read %s requests", renderCount(p.requests.Load()))
	}
	line := fmt.Sprintf("%s of %s seeds", renderCount(seeds), renderCount(p.total))
	if seeds > 0 {
		left := now.Sub(*began) / time.Duration(seeds) * time.Duration(p.total-seeds)
		line += fmt.Sprintf(", about %v left", max(left.Round(time.Second), time.Second))
	}
	return line
}

// checkReportPath finds out before a long run whether path can be written and
// is none of the inputs. It leaves what is there as it is.
func checkReportPath(path string, inputs ...string) error {
	existing, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		probe, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if err != nil {
			return err
		}
		return errors.Join(probe.Close(), os.Remove(path))
	}
	if err != nil {
		return err
	}
	for _, input := range inputs {
		if info, err := os.Stat(input); err == nil && os.SameFile(existing, info) {
			return fmt.Errorf("the report would overwrite %s, which is an input", input)
		}
	}
	if existing.Mode()&fs.ModeNamedPipe != 0 {
		return nil // opening and closing it would end its reader's input
	}
	probe, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return probe.Close()
}

func saveHTMLReport(path string, report *simulate.Report) error {
	var page bytes.Buffer
	if err := report.WriteHTML(&page); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}
