package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/loadtest"
)

func newLoadtestCommand() *cobra.Command {
	var f loadtestFlags
	cmd := &cobra.Command{
		Use:   "loadtest [URL]",
		Short: "Send keyed traffic, and report throughput, latency and balance",
		Long: `Send HTTP/1.1 requests with generated or replayed keys to URL. Without a URL,
start a proxy and backends in this process and test those.

Each connection sends as soon as its last reply has come. With --rate, requests
keep to a schedule instead, and latency counts from when each was due: use that
to measure latency. Ctrl-C stops early and still reports.

The exit status is 1 if a threshold is missed or no request is answered.`,
		Example: `  kwise loadtest
  kwise loadtest --rate 2000 --backend-stall 1s
  kwise loadtest http://127.0.0.1:8080/ --admin 127.0.0.1:9090 --trace access.log.gz
  kwise loadtest http://127.0.0.1:8080/ --rate 500 --max-p99 50ms --max-error-rate 0
  kwise loadtest http://127.0.0.1:8080/ --admin 127.0.0.1:9090 --max-served-imbalance 1.1`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := f.check(cmd, len(args) > 0); err != nil {
				return err
			}
			if len(args) > 0 {
				f.load.URL = args[0]
			}
			return runLoadtest(cmd, &f, len(args) == 0)
		},
	}
	f.register(cmd)
	return cmd
}

func runLoadtest(cmd *cobra.Command, f *loadtestFlags, ownTarget bool) error {
	opts, err := f.options()
	if err != nil {
		return err
	}
	// This may wait on standard input, so it comes before signals are caught.
	source, err := f.openKeys(cmd.InOrStdin())
	if err != nil {
		return err
	}
	defer source.close()
	opts.Keys = source

	ctx, cancel := untilSignal(cmd.Context())
	defer cancel()
	var client *admin.Client
	pool := f.pool
	if ownTarget {
		bed, err := startTestbed(testbedOptions{
			backends: f.backends, backend: f.backend, keyIn: opts.KeyIn,
			pool: balancer.Options{Window: 24 * time.Hour}, // so that the run is one window
		})
		if err != nil {
			return err
		}
		defer bed.stop()
		opts.URL, client, pool = bed.proxyURL(), bed.client, testbedPool
		if f.stall > 0 {
			defer time.AfterFunc(min(time.Second, opts.Duration/2), func() { bed.backends[0].Stall(f.stall) }).Stop()
		}
	} else if f.admin != "" {
		token, err := (&adminFlags{tokenFile: f.tokenFile}).token()
		if err != nil {
			return err
		}
		client = admin.NewClient(f.admin, token)
	}

	progress := newScreen(cmd.ErrOrStderr())
	opts.Progress = loadProgress(progress)
	report, runErr := measureLoad(ctx, opts, client, pool)
	progress.clear()
	if report == nil {
		return runErr
	}
	report.Keys = source.describe()
	report.Thresholds = f.thresholds.judge(cmd, report)
	if f.json {
		if err := printJSON(cmd.OutOrStdout(), report); err != nil {
			return err
		}
	} else {
		report.render(cmd.OutOrStdout())
	}
	return errors.Join(runErr, report.failure())
}

// measureLoad runs the load and, unless client is nil, asks the target how it
// was spread. There is a report, even beside an error, if anything was sent.
func measureLoad(ctx context.Context, opts loadtest.Options, client *admin.Client, pool string) (*loadReport, error) {
	var before admin.Stats
	if client != nil {
		var err error
		if before, err = client.PoolStats(ctx, pool); err != nil {
			return nil, err
		}
	}
	result, runErr := loadtest.Run(ctx, opts)
	if runErr != nil && result.Requests == 0 {
		return nil, runErr
	}
	report := &loadReport{
		FormatVersion: loadReportVersion, Connections: opts.Connections, TargetRate: opts.Rate,
		Result: result, Pools: map[string]poolLoad{}, Thresholds: []threshold{},
	}
	if client == nil {
		return report, runErr
	}
	after, err := client.PoolStats(context.WithoutCancel(ctx), pool)
	if err == nil && after.Instance != before.Instance {
		err = errors.New("the target restarted, or the admin address leads to several replicas")
	}
	if err != nil {
		return report, errors.Join(runErr, fmt.Errorf("reading the backends' loads after the run: %w", err))
	}
	for name, now := range after.Pools {
		if load := loadBetween(before.Pools[name], now); len(load.Windows) > 0 {
			report.Pools[name] = load
		}
	}
	return report, runErr
}

// loadProgress shows the rate over the last interval, and the rest for the run.
func loadProgress(s *screen) func(loadtest.Result) {
	var last loadtest.Result
	return func(r loadtest.Result) {
		rate := float64(r.Responses-last.Responses) / (r.Seconds - last.Seconds)
		last = r
		s.draw(func(w io.Writer) {
			fmt.Fprintf(w, "%3.0fs  %s requests  %s/s  p99 %s  %s errors\n",
				r.Seconds, renderCount(uint64(r.Requests)), renderCount(rate), renderMillis(r.Latency.P99), renderCount(uint64(r.Failed())))
		})
	}
}
