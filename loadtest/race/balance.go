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
	"slices"
	"sync"
	"time"

	"kwise/loadtest"
	"kwise/loadtest/keys"
)

const (
	balanceCase    = "balance"
	balanceClients = 32
	balanceDelay   = time.Millisecond // of each reply, so that requests overlap at the backends

	// The traffic when no trace is given.
	madeUpTrace    = "Zipf keys"
	madeUpRequests = 20_000
)

var balancePools = []int{8, 64}

// balanceSettings lists, by kind of proxy, the lines of its pool to compare.
var balanceSettings = map[string][]string{
	"kwise":   {"", "max_load_factor: 1.25", "max_imbalance: 1.05"},
	"haproxy": {"hash-balance-factor 125", "hash-balance-factor 105"},
}

// balance replays each trace through each setting, and prints how evenly the
// backends were served and what that would cost their caches.
func (t *track) balance(ctx context.Context, out io.Writer) error {
	traces, columns := t.traces, []string{"Served max/mean; extra misses, %"}
	if len(traces) == 0 {
		traces = []string{madeUpTrace}
	}
	for _, trace := range traces {
		for _, k := range balancePools {
			columns = append(columns, fmt.Sprintf("%s, %d backends", filepath.Base(trace), k))
		}
	}
	fmt.Fprintf(out, "\n### Balance, with %d clients and backends that take %v\n\n", balanceClients, balanceDelay)
	printHeader(out, columns...)
	for _, c := range t.contenders {
		for _, setting := range balanceSettings[c.kind] {
			row := []string{c.name}
			if setting != "" {
				row[0] += ", `" + setting + "`"
			}
			for _, trace := range traces {
				for _, k := range balancePools {
					var peaks, misses []float64
					for round := range t.rounds {
						seen, err := t.replay(ctx, c, setting, trace, k)
						if err != nil {
							return fmt.Errorf("%s on %s: %w", row[0], trace, err)
						}
						peaks, misses = append(peaks, seen.peak()), append(misses, 100*seen.extraMisses())
						fmt.Fprintf(t.progress, "balance    round %d/%d  %s, %d backends: %.3f\n", round+1, t.rounds, row[0], k, seen.peak())
					}
					row = append(row, spread("%.3f", peaks)+"; "+spread("%.1f", misses))
				}
			}
			printRow(out, row...)
		}
	}
	return nil
}

// replay sends one trace through a fresh proxy, to k fresh backends.
func (t *track) replay(ctx context.Context, c contender, setting, trace string, k int) (*visits, error) {
	load := loadtest.Options{Connections: balanceClients, Duration: time.Hour}
	var err error
	if trace == madeUpTrace {
		load.Requests = madeUpRequests
		load.Keys, err = keys.Generate(keys.Distribution{Shape: keys.Zipf, Keys: 10_000, Exponent: 1}, 1)
	} else {
		var file *keys.Trace
		if file, err = keys.Open(trace, nil, keys.TraceOptions{}); err == nil {
			defer file.Close()
			load.Keys = file
		}
	}
	if err != nil {
		return nil, err
	}
	port, err := freePort()
	if err != nil {
		return nil, err
	}

	seen := newVisits(k)
	config := serverConfig{Listen: fmt.Sprint("127.0.0.1:", port), Setting: setting, OneWindow: true}
	for i := range k {
		backend := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			seen.add(r.Header.Get("X-Key"), i)
			time.Sleep(balanceDelay)
		}))
		defer backend.Close()
		config.Backends = append(config.Backends, backend.Listener.Addr().String())
	}
	proxy, err := t.start(ctx, c, t.proxyCPU, config, workload{path: "/"})
	if err != nil {
		return nil, err
	}
	defer proxy.stop()

	load.URL = proxy.url("/")
	result, err := loadtest.Run(ctx, load)
	switch {
	case err != nil || ctx.Err() != nil:
		return nil, errors.Join(err, ctx.Err())
	case result.Failed() > 0:
		return nil, fmt.Errorf("%d requests failed", result.Failed())
	case len(seen.keys) == 0:
		return nil, errors.New("no request had a key")
	}
	return seen, nil
}

// visits is what the backends saw of the requests that had a key.
type visits struct {
	mu       sync.Mutex
	requests float64
	served   []float64
	keys     map[string][]int // the backends that each has been to
}

func newVisits(backends int) *visits {
	return &visits{served: make([]float64, backends), keys: map[string][]int{}}
}

func (v *visits) add(key string, backend int) {
	if key == "" {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.requests++
	v.served[backend]++
	if !slices.Contains(v.keys[key], backend) {
		v.keys[key] = append(v.keys[key], backend)
	}
}

func (v *visits) peak() float64 { return slices.Max(v.served) * float64(len(v.served)) / v.requests }

// extraMisses returns the share of requests that were their key's first on a
// further backend.
func (v *visits) extraMisses() float64 {
	further := 0
	for _, backends := range v.keys {
		further += len(backends) - 1
	}
	return float64(further) / v.requests
}
