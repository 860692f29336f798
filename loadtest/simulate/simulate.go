// Package simulate predicts the balance of a pool: it routes some
// traffic under many seeds, with the routing of package balancer and the bounds
// of package stats, and reports what the seeds did. It uses no network.
//
// Those seeds give homes. The package also replays the traffic at its own times through
// a real pool for each replica, under each setting that evens out served load, and
// concludes what to set. Health and sessions play no part.
package simulate

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/balancer"
)

// MaxSeeds is the most seeds in one simulation.
const MaxSeeds = 100_000

// Options describes a simulation.
type Options struct {
	// Pools are each simulated on the same traffic. There is at least one.
	Pools []Pool

	// Compare also reports what would move if the second of exactly two Pools
	// replaced the first.
	Compare bool

	Seeds int // 1 to MaxSeeds

	// Seed stands in for the pools' secrets. Equal options and traffic give
	// equal reports, on any number of CPUs.
	Seed uint64

	// MaxImbalance, MaxLoadFactor and ImbalanceBurst are the values to replay. The
	// defaults are the pool's own, or else 1.05, 1.25 and the balancer's.
	MaxImbalance, MaxLoadFactor float64
	ImbalanceBurst              int

	// Rate makes the requests arrive at random, so many a second, in place of any
	// times that they have. Window is the length of the busiest window, which is
	// rounded up to whole seconds. The default is the pool's own, or else 1m.
	Rate   float64
	Window time.Duration

	// Latency is how long each request takes, if requests have times; default 50ms.
	// Otherwise, or if Clients is set, that many are always in flight; default 32.
	Latency time.Duration
	Clients int

	// Replicas each get a random part of the requests, and keep their own limits; default 1.
	Replicas int

	// CacheKeys is how many keys each backend's cache holds. When it is full, it
	// drops the least recently used. The default is no limit.
	CacheKeys int

	// Source names the traffic in the report.
	Source string

	// Progress, if not nil, is called after each seed, from any goroutine.
	Progress func()
}

// Pool is one pool to simulate.
type Pool struct {
	// Config names where the options came from, and may be empty.
	Config string

	// Options needs no Secret. One that it has is never used for hashing: a
	// comparison only asks whether the two pools have the same.
	Options balancer.Options
}

// Validate returns the first reason for which Run would refuse o.
func (o Options) Validate() error {
	_, err := o.mappings()
	return err
}

// mappings returns each pool's mapping under the simulation's own secret.
func (o Options) mappings() ([]*balancer.Mapping, error) {
	switch {
	case o.Seeds < 1 || o.Seeds > MaxSeeds:
		return nil, fmt.Errorf("the number of seeds must be from 1 to %s, not %d", commas(MaxSeeds), o.Seeds)
	case len(o.Pools) == 0:
		return nil, errors.New("there is no pool to simulate")
	case o.Compare && len(o.Pools) != 2:
		return nil, fmt.Errorf("a comparison takes two pools, not %d", len(o.Pools))
	case o.Clients < 0 || o.Clients > MaxClients:
		return nil, fmt.Errorf("the number of clients must be from 1 to %s, not %d", commas(MaxClients), o.Clients)
	case o.Replicas < 0 || o.Replicas > MaxReplicas:
		return nil, fmt.Errorf("the number of replicas must be from 1 to %d, not %d", MaxReplicas, o.Replicas)
	case o.Replicas*len(o.Pools[o.replayed()].Options.Backends) > maxMembers:
		return nil, fmt.Errorf("replicas × backends must be at most %s: simulate fewer replicas", commas(maxMembers))
	case o.Replicas > 1 && o.Replicas*len(o.Pools[o.replayed()].Options.Pins) > maxPinCopies:
		return nil, fmt.Errorf("replicas × pins must be at most %s: simulate fewer replicas", commas(maxPinCopies))
	case o.CacheKeys < 0 || o.CacheKeys > MaxCacheKeys:
		return nil, fmt.Errorf("a cache must hold from 1 to %s keys, not %d", commas(MaxCacheKeys), o.CacheKeys)
	case o.Rate != 0 && !(o.Rate >= MinRate && o.Rate <= MaxRate):
		return nil, fmt.Errorf("the rate must be from %v to %s a second, not %v", MinRate, commas(MaxRate), o.Rate)
	case o.Window < 0 || o.Window > MaxWindow:
		return nil, fmt.Errorf("the window must be above 0 and at most 24h, not %v", o.Window)
	case o.Latency < 0 || o.Latency > MaxLatency:
		return nil, fmt.Errorf("the latency must be above 0 and at most 1h, not %v", o.Latency)
	}
	mappings := make([]*balancer.Mapping, len(o.Pools))
	for i, pool := range o.Pools {
		reseeded := o.Compare && i > 0 && len(reseedCauses(o.Pools[0].Options, pool.Options)) > 0
		secret := sha256.Sum256(fmt.Appendf(nil, "kwise simulate %d %t", o.Seed, reseeded))
		pool.Options.Secret = secret[:]
		var err error
		if mappings[i], err = balancer.NewMapping(pool.Options, 0, 0); err != nil {
			return nil, err
		}
	}
	for _, policy := range o.policies() {
		policy.Pins = nil // checked above, and costly
		if err := policy.Validate(); err != nil {
			return nil, err
		}
	}
	return mappings, nil
}

// Run simulates the traffic on every CPU. If ctx ends first, the report covers
// the seeds finished by then; if there are none, the error is ctx's cause.
func Run(ctx context.Context, traffic *Traffic, o Options) (*Report, error) {
	mappings, err := o.mappings()
	if err != nil {
		return nil, err
	}
	// Each step is one piece of a seed's work, and says whether it finished.
	var steps []func(ctx context.Context, draw int) bool
	experiments := make([]*experiment, len(mappings))
	for i, mapping := range mappings {
		if experiments[i], err = newExperiment(ctx, traffic, mapping, o); err != nil {
			return nil, err
		}
		steps = append(steps, experiments[i].try)
	}
	var change *comparison
	if o.Compare {
		change = newComparison(traffic, mappings[0], mappings[1], o.Seeds)
		steps = append(steps, change.try)
	}

	arrivals := traffic.schedule(o)
	var busiest *experiment
	if arrivals.timing != nil {
		window := traffic.part(arrivals.order[arrivals.from:arrivals.to])
		if busiest, err = newExperiment(ctx, window, mappings[o.replayed()], o); err != nil {
			return nil, err
		}
		steps = append(steps, busiest.try)
	}

	replay := runReplay(ctx, traffic, arrivals, o)
	seeds := forEachSeed(o.Seeds, func(draw int) bool {
		for _, step := range steps {
			if ctx.Err() != nil || !step(ctx, draw) {
				return false
			}
		}
		if o.Progress != nil {
			o.Progress()
		}
		return true
	})
	if seeds == 0 {
		return nil, context.Cause(ctx)
	}

	r := &Report{
		FormatVersion: formatVersion, Source: o.Source,
		Requests: traffic.requests, Keyless: traffic.keyless, DistinctKeys: uint64(len(traffic.keys)),
		Seed: o.Seed, Seeds: seeds, SeedsRequested: o.Seeds, Timing: arrivals.timing, Replay: replay,
	}
	for i, e := range experiments {
		r.Results = append(r.Results, e.result(o.Pools[i], seeds))
	}
	if change != nil {
		r.Move = change.result(seeds, reseedCauses(o.Pools[0].Options, o.Pools[1].Options))
	}
	pool := o.Pools[replay.Result]
	var window *Result
	if busiest != nil {
		window = new(busiest.result(pool, seeds))
	}
	r.Conclusion = r.conclude(window, pool.Options.MaxImbalance)
	r.Notes = append(notes(r, o.Pools), arrivals.notes...)
	return r, nil
}

// forEachSeed tries the draws below n in parallel, and returns how many from
// the first onwards succeeded. A run cut short thus equals a shorter run.
func forEachSeed(n int, try func(draw int) bool) int {
	finished := make([]bool, n)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for {
				draw := int(next.Add(1) - 1)
				if draw >= n || !try(draw) {
					return
				}
				finished[draw] = true
			}
		})
	}
	workers.Wait()
	if gap := slices.Index(finished, false); gap >= 0 {
		return gap
	}
	return n
}

// notes says where the report falls short of what was asked.
func notes(r *Report, pools []Pool) []string {
	notes := []string{}
	add := func(format string, args ...any) {
		if note := fmt.Sprintf(format, args...); !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
	}
	if r.Seeds < r.SeedsRequested {
		add("The run was stopped early: this report covers %s of %s seeds.", commas(r.Seeds), commas(r.SeedsRequested))
	}
	for i, pool := range pools {
		if risk := r.Results[i].Risk; rank(1-risk, r.Seeds) > r.Seeds {
			add("A simulated capacity at risk %v needs at least %s seeds.", risk, commas(seedsFor(risk)))
		}
		if pool.Options.Candidates > 1 {
			add("reseed.candidates is only replayed: the other tables' seeds are drawn without a search.")
		}
		if pool.Options.MaxLoadFactor != 0 || pool.Options.MaxImbalance != 0 {
			add("max_load_factor and max_imbalance are only replayed: the other tables count loads before any request is diverted.")
		}
		if pool.Options.Sticky {
			add("sticky is not simulated: every request is placed by its key, as a session's first is.")
		}
	}
	return notes
}
