package simulate

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"kwise/balancer"
)

// The limits of a replay.
const (
	MaxClients   = 100_000 // requests in flight
	MaxReplicas  = 256
	MaxCacheKeys = 1_000_000_000
	MaxLatency   = time.Hour
	MaxWindow    = 24 * time.Hour
)

const (
	defaultClients    = 32
	defaultLatency    = 50 * time.Millisecond
	defaultImbalance  = 1.05
	defaultLoadFactor = 1.25
	defaultCandidates = 256

	// These bound replicas × backends and replicas × pins, and so the memory of a pass.
	maxMembers   = 16_384
	maxPinCopies = 2_000_000

	// Each policy is replayed under as many seeds as fit into replayBudget
	// requests, from 1 to maxReplaySeeds.
	replayBudget   = 1_000_000
	maxReplaySeeds = 10
)

// Replay is what the traffic, sent in its order through real pools, did under
// each way of evening out the load.
type Replay struct {
	Result   int    `json:"result"`   // the index of the pool that was replayed
	Requests uint64 `json:"requests"` // at most 2,000,000
	Seeds    int    `json:"seeds"`

	// Clients is the most requests in flight. Latency is the seconds that each
	// took, or 0 if that many were always in flight.
	Clients int     `json:"clients"`
	Latency float64 `json:"latency"`

	Replicas       int `json:"replicas"`
	CacheKeys      int `json:"cache_keys"` // of each backend; 0 is no limit
	ImbalanceBurst int `json:"imbalance_burst"`

	Plain         Policy `json:"plain"`
	Reseed        Policy `json:"reseed"` // a searched one, halfway through
	MaxLoadFactor Policy `json:"max_load_factor"`
	MaxImbalance  Policy `json:"max_imbalance"`
}

// Policy is the outcome of one setting, across the seeds of a Replay.
type Policy struct {
	// Setting is the factor, or the reseed's number of candidates. WithLoadFactor
	// is the MaxLoadFactor of a pool that has both limits.
	Setting        float64 `json:"setting,omitempty"`
	WithLoadFactor float64 `json:"with_load_factor,omitempty"`

	// PeakRatio is the highest of the backends' served loads over their shares,
	// pinned requests included. After a reseed it counts from there.
	PeakRatio Spread `json:"peak_ratio"`

	// ExtraMisses is the share of requests that were their key's first on a
	// further backend: what the backends' caches would miss because keys moved.
	ExtraMisses Spread `json:"extra_misses"`

	// Misses is the share of requests whose key was not in their backend's cache.
	Misses Spread `json:"misses"`

	// These are nil without a Timing. WindowRatio is the PeakRatio of the busiest
	// window. WindowRate and SecondRate are the most requests a second that any
	// backend was sent over any window, and in any second if the times tell that.
	WindowRatio *Spread `json:"window_ratio,omitempty"`
	WindowRate  *Spread `json:"window_rate,omitempty"`
	SecondRate  *Spread `json:"second_rate,omitempty"`
}

func (r *Replay) policies() [4]*Policy {
	return [...]*Policy{&r.Plain, &r.Reseed, &r.MaxLoadFactor, &r.MaxImbalance}
}

// replayed returns the pool that the replay and the conclusion are about.
func (o Options) replayed() int {
	if o.Compare {
		return 1
	}
	return 0
}

// policies returns that pool's options under the four policies, in Replay's order.
func (o Options) policies() [4]balancer.Options {
	own := o.Pools[o.replayed()].Options
	plain := balancer.Options{
		Name: own.Name, Secret: make([]byte, 16), Backends: own.Backends, Pins: own.Pins,
		Family: own.Family, Independence: own.Independence, Placement: own.Placement,
		Every: own.Every, Cron: own.Cron, Rollover: own.Rollover,
		Window: MaxWindow, History: 1, // windows steer nothing, and closing one takes time
	}
	reseed, capped, limited := plain, plain, plain
	reseed.Candidates, reseed.Rollover = own.Candidates, 0
	if own.Candidates <= 1 {
		reseed.Candidates = defaultCandidates
	}
	capped.MaxLoadFactor = cmp.Or(o.MaxLoadFactor, own.MaxLoadFactor, defaultLoadFactor)
	limited.MaxImbalance = cmp.Or(o.MaxImbalance, own.MaxImbalance, defaultImbalance)
	limited.ImbalanceBurst = cmp.Or(o.ImbalanceBurst, own.ImbalanceBurst, balancer.ImbalanceSlack)
	if own.MaxImbalance != 0 && own.MaxLoadFactor != 0 {
		limited.MaxLoadFactor = capped.MaxLoadFactor
	}
	return [...]balancer.Options{plain, reseed, capped, limited}
}

// replayTime is the time of every request, unless a schedule of reseeds needs its own.
var replayTime = time.Unix(0, 0)

// runReplay returns nil if ctx ends first. The options are valid.
func runReplay(ctx context.Context, traffic *Traffic, s *schedule, o Options) *Replay {
	policies := o.policies()
	reseed, capped, limited := policies[1], policies[2], policies[3]
	r := &Replay{
		Result: o.replayed(), Requests: uint64(len(s.order)), Clients: cmp.Or(o.Clients, defaultClients),
		Replicas: cmp.Or(o.Replicas, 1), CacheKeys: o.CacheKeys, ImbalanceBurst: limited.ImbalanceBurst,
		Reseed: Policy{Setting: float64(reseed.Candidates)}, MaxLoadFactor: Policy{Setting: capped.MaxLoadFactor},
		MaxImbalance: Policy{Setting: limited.MaxImbalance, WithLoadFactor: limited.MaxLoadFactor},
	}
	if s.timing != nil && o.Clients == 0 {
		latency := cmp.Or(o.Latency, defaultLatency)
		r.Latency, r.Clients = latency.Seconds(), min(s.inFlight(latency), MaxClients)
	}
	work := len(s.order) + s.reseedWork + r.Replicas*(4*len(limited.Pins)+32*len(limited.Backends))
	r.Seeds = min(max(replayBudget/work, 1), maxReplaySeeds)

	outcomes := make([]outcome, len(policies)*r.Seeds)
	finished := forEachSeed(len(outcomes), func(i int) bool {
		options, secret := policies[i/r.Seeds], sha256.Sum256(fmt.Appendf(nil, "kwise replay %d %d", o.Seed, i%r.Seeds))
		options.Secret = secret[:]
		p := r.send(ctx, traffic, s, options)
		if p != nil {
			outcomes[i] = p.measure(len(traffic.keys), r.CacheKeys)
		}
		return p != nil
	})
	if finished < len(outcomes) {
		return nil
	}
	for i, policy := range r.policies() {
		policy.sumUp(outcomes[i*r.Seeds:][:r.Seeds], s.timing)
	}
	return r
}

func (p *Policy) sumUp(outcomes []outcome, t *Timing) {
	spread := func(figure func(outcome) float64) Spread { return sampleOf(outcomes, figure).spread() }
	p.PeakRatio = spread(func(o outcome) float64 { return o.peakRatio })
	p.ExtraMisses = spread(func(o outcome) float64 { return o.extraMisses })
	p.Misses = spread(func(o outcome) float64 { return o.misses })
	if t == nil {
		return
	}
	p.WindowRatio = new(spread(func(o outcome) float64 { return o.windowRatio }))
	p.WindowRate = new(spread(func(o outcome) float64 { return o.windowRate }))
	if t.BusiestSecond != nil {
		p.SecondRate = new(spread(func(o outcome) float64 { return o.secondRate }))
	}
}
