//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"time"

	"kwise/loadtest"
	"kwise/loadtest/keys"
)

const (
	balanceCase = "balance"

	// The traffic when no trace is given.
	madeUpTrace    = "Zipf keys"
	madeUpRequests = 20_000

	maxTraceRequests = 1_000_000

	// headroom is how late replies may be before the client runs out of connections.
	headroom = 200 * time.Millisecond
	// keptRate is the share of the stated rate below which a run does not count.
	keptRate = 0.95
)

var balancePools = []int{8, 64}

// balanceSettings lists, by kind of proxy, the lines of its pool to compare.
var balanceSettings = map[string][]string{
	"kwise":   {"", "max_imbalance: 1.05", "max_load_factor: 1.25"},
	"haproxy": {"", "hash-balance-factor 125", "hash-balance-factor 105"},
}

// variant is a proxy with one setting.
type variant struct {
	contender
	setting string
}

func (v variant) String() string {
	if v.setting == "" {
		return v.name + ", plain hashing"
	}
	return v.name + ", `" + v.setting + "`"
}

// balance replays each trace through each setting, and prints how evenly the
// backends were served and what their caches missed.
func (t *track) balance(ctx context.Context, out io.Writer) error {
	var variants []variant
	for _, c := range t.contenders {
		for _, setting := range balanceSettings[c.kind] {
			variants = append(variants, variant{c, setting})
		}
	}
	if len(variants) == 0 {
		return nil
	}
	paths := t.traces
	if len(paths) == 0 {
		paths = []string{madeUpTrace}
	}
	traces := make([]trace, len(paths))
	for i, path := range paths {
		var err error
		if traces[i], err = readTrace(path); err != nil {
			return err
		}
		if n := len(traces[i].keys); n < t.rate {
			return fmt.Errorf("%s has %d requests with a key, which is less than a second at -rate %d", path, n, t.rate)
		}
	}
	for _, tr := range traces {
		for _, k := range balancePools {
			if err := t.balanceTable(ctx, out, variants, tr, k); err != nil {
				return fmt.Errorf("%s on %d backends: %w", tr.name, k, err)
			}
		}
	}
	return nil
}

func (t *track) balanceTable(ctx context.Context, out io.Writer, variants []variant, tr trace, k int) error {
	cacheKeys := max(int(t.cacheShare*float64(tr.distinct)/float64(k)), 1)
	runs := make([][]figures, len(variants))
	var slowest float64
	for round := range t.rounds {
		lanes, err := t.balanceRound(ctx, variants, tr, k)
		if err != nil {
			return err
		}
		for i, l := range lanes {
			f := l.seen.figures(t.rate, cacheKeys)
			runs[i], slowest = append(runs[i], f), max(slowest, l.result.Latency.P99)
			fmt.Fprintf(t.progress, "balance    round %d/%d  %s, %d backends, %s: %.3f\n", round+1, t.rounds, tr.name, k, variants[i], f.peak)
		}
	}

	fmt.Fprintf(out, "\n### Balance: %s, %d backends\n\n", tr.name, k)
	fmt.Fprintf(out, "%d requests at a steady %d a second. A backend takes %v, and has an LRU cache of %d of the %d keys. The highest p99 was %.0f ms.\n\n",
		len(tr.keys), t.rate, t.replyDelay, cacheKeys, tr.distinct, slowest)
	printHeader(out, "Proxy", "Fullest over the mean", "In the worst second", "Misses, %", "Extra misses, %")
	for i, v := range variants {
		var peak, worst, misses, extra []float64
		for _, f := range runs[i] {
			peak, worst = append(peak, f.peak), append(worst, f.worstSecond)
			misses, extra = append(misses, 100*f.misses), append(extra, 100*f.extraMisses)
		}
		printRow(out, v.String(), spread("%.2f", peak), spread("%.2f", worst), spread("%.1f", misses), spread("%.1f", extra))
	}
	return nil
}

// lane is a fresh proxy with backends of its own.
type lane struct {
	url    string
	seen   visits
	result loadtest.Result
}

// balanceRound sends the trace through all variants side by side, each at the rate.
func (t *track) balanceRound(ctx context.Context, variants []variant, tr trace, k int) ([]*lane, error) {
	lanes := make([]*lane, len(variants))
	for i, v := range variants {
		l := &lane{seen: visits{backends: k}}
		config := serverConfig{Setting: v.setting}
		for number := range k {
			backend := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				l.seen.add(r.Header.Get("X-Key"), number)
				time.Sleep(t.replyDelay)
			}))
			defer backend.Close()
			config.Backends = append(config.Backends, backend.Listener.Addr().String())
		}
		port, err := freePort()
		if err != nil {
			return nil, err
		}
		config.Listen = fmt.Sprint("127.0.0.1:", port)
		proxy, err := t.start(ctx, v.contender, t.proxyCPU, config, workload{path: "/"})
		if err != nil {
			return nil, err
		}
		defer proxy.stop()
		lanes[i], l.url = l, proxy.url("/")
	}

	failures := make([]error, len(lanes))
	var running sync.WaitGroup
	for i, l := range lanes {
		running.Go(func() {
			if err := t.drive(ctx, l, tr); err != nil {
				failures[i] = fmt.Errorf("%s: %w", variants[i], err)
			}
		})
	}
	running.Wait()
	return lanes, errors.Join(failures...)
}

func (t *track) drive(ctx context.Context, l *lane, tr trace) (err error) {
	rate, source := float64(t.rate), tr
	l.result, err = loadtest.Run(ctx, loadtest.Options{
		URL: l.url, Keys: &source, Rate: rate, Duration: 24 * time.Hour,
		Connections: int(rate * (t.replyDelay + headroom).Seconds()),
	})
	planned := float64(len(tr.keys))/rate + t.replyDelay.Seconds()
	switch {
	case err != nil || ctx.Err() != nil:
		return errors.Join(err, ctx.Err())
	case l.result.Failed() > 0:
		return fmt.Errorf("%d requests failed", l.result.Failed())
	case planned < keptRate*l.result.Seconds:
		return fmt.Errorf("the machine kept up only %.0f requests a second: lower -rate", l.result.Rate)
	}
	return nil
}

// trace is the keys of a run. Each copy is a keys.Source of its own.
type trace struct {
	name     string
	keys     []string
	distinct int
}

func (t *trace) Next() ([]byte, error) {
	if len(t.keys) == 0 {
		return nil, io.EOF
	}
	key := t.keys[0]
	t.keys = t.keys[1:]
	return []byte(key), nil
}

// readTrace takes the first requests that have a key.
func readTrace(path string) (trace, error) {
	t, limit := trace{name: filepath.Base(path)}, madeUpRequests
	source, err := keys.Generate(keys.Distribution{Shape: keys.Zipf, Keys: 10_000, Exponent: 1}, 1)
	if path != madeUpTrace {
		file, err := keys.Open(path, nil, keys.TraceOptions{})
		if err != nil {
			return t, err
		}
		defer file.Close()
		source, limit = file, maxTraceRequests
	}
	seen := map[string]bool{}
	for err == nil && len(t.keys) < limit {
		var key []byte
		if key, err = source.Next(); len(key) > 0 {
			t.keys, seen[string(key)] = append(t.keys, string(key)), true
		}
	}
	t.distinct = len(seen)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return t, err
}
