package simulate

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"time"

	"kwise/balancer"
)

// MaxClients is the most requests in flight in a replay.
const MaxClients = 100_000

const (
	defaultClients    = 32
	defaultImbalance  = 1.05
	defaultLoadFactor = 1.25
	defaultCandidates = 256

	// Each policy is replayed under as many seeds as fit into replayBudget
	// requests, from 1 to maxReplaySeeds.
	replayBudget   = 1_000_000
	maxReplaySeeds = 10
)

// Replay is what the traffic, sent in its order through a real pool, did under
// each way of evening out the load.
type Replay struct {
	Result   int    `json:"result"`   // the index of the pool that was replayed
	Requests uint64 `json:"requests"` // the first of the traffic, at most 2,000,000
	Clients  int    `json:"clients"`
	Seeds    int    `json:"seeds"`

	Plain         Policy `json:"plain"`
	Reseed        Policy `json:"reseed"` // a searched one, halfway through
	MaxLoadFactor Policy `json:"max_load_factor"`
	MaxImbalance  Policy `json:"max_imbalance"`
}

// Policy is the outcome of one setting, across the seeds of a Replay.
type Policy struct {
	// Setting is the factor, or the reseed's number of candidates.
	Setting float64 `json:"setting,omitempty"`

	// PeakRatio is the highest of the backends' served loads over their shares,
	// pinned requests included. After a reseed it counts from there.
	PeakRatio Spread `json:"peak_ratio"`

	// ExtraMisses is the share of requests that were their key's first on a
	// further backend: what the backends' caches would miss because keys moved.
	ExtraMisses Spread `json:"extra_misses"`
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
		Now: func() time.Time { return replayTime },
	}
	reseed, capped, limited := plain, plain, plain
	if reseed.Candidates = own.Candidates; own.Candidates <= 1 {
		reseed.Candidates = defaultCandidates
	}
	capped.MaxLoadFactor = cmp.Or(o.MaxLoadFactor, own.MaxLoadFactor, defaultLoadFactor)
	limited.MaxImbalance = cmp.Or(o.MaxImbalance, own.MaxImbalance, defaultImbalance)
	return [...]balancer.Options{plain, reseed, capped, limited}
}

// replayTime stands still, so that all the traffic is one window.
var replayTime = time.Unix(0, 0)

// runReplay returns nil if ctx ends first. The options are valid.
func runReplay(ctx context.Context, traffic *Traffic, o Options) *Replay {
	policies := o.policies()
	work := len(traffic.order) + 4*len(policies[0].Pins) + 32*len(policies[0].Backends)
	r := &Replay{
		Result: o.replayed(), Requests: uint64(len(traffic.order)), Clients: cmp.Or(o.Clients, defaultClients),
		Seeds:  min(max(replayBudget/work, 1), maxReplaySeeds),
		Reseed: Policy{Setting: float64(policies[1].Candidates)}, MaxLoadFactor: Policy{Setting: policies[2].MaxLoadFactor},
		MaxImbalance: Policy{Setting: policies[3].MaxImbalance},
	}
	outcomes := make([]outcome, len(policies)*r.Seeds)
	finished := forEachSeed(len(outcomes), func(i int) (ok bool) {
		options, secret := policies[i/r.Seeds], sha256.Sum256(fmt.Appendf(nil, "kwise replay %d %d", o.Seed, i%r.Seeds))
		options.Secret = secret[:]
		outcomes[i], ok = traffic.replay(ctx, options, r.Clients)
		return ok
	})
	if finished < len(outcomes) {
		return nil
	}
	for i, policy := range []*Policy{&r.Plain, &r.Reseed, &r.MaxLoadFactor, &r.MaxImbalance} {
		its := outcomes[i*r.Seeds:][:r.Seeds]
		policy.PeakRatio = sampleOf(its, func(o outcome) float64 { return o.peakRatio }).spread()
		policy.ExtraMisses = sampleOf(its, func(o outcome) float64 { return o.extraMisses }).spread()
	}
	return r
}

// outcome is what one replay did.
type outcome struct{ peakRatio, extraMisses float64 }

// replay sends the requests through a new pool. Each client takes the next request
// when it ends its last, and all requests take equally long.
func (t *Traffic) replay(ctx context.Context, o balancer.Options, clients int) (result outcome, finished bool) {
	pool, err := balancer.New(o)
	if err != nil {
		return result, false
	}
	picks, visits := make([]balancer.Pick, clients), newVisits(len(t.keys))
	random, keyless := rand.NewChaCha8([32]byte(o.Secret)), make([]byte, 8)
	for i, number := range t.order {
		if i%pollEvery == 0 && ctx.Err() != nil {
			return result, false
		}
		if i == len(t.order)/2 && o.Candidates > 1 {
			pool.Reseed()
		}
		key, pick := keyless, &picks[i%clients]
		if number == noKey {
			binary.LittleEndian.PutUint64(key, random.Uint64()) // as in eachKeyless
		} else {
			key = t.keys[number].key
		}
		pool.Pick(pick, key, replayTime)
		if m, _ := pick.Next(); number != noKey {
			visits.add(number, m)
		}
	}

	w := pool.Report().Current
	for _, b := range w.Backends {
		if b.Share > 0 { // a backup has none
			result.peakRatio = max(result.peakRatio, float64(b.Served)/(b.Share*float64(w.Requests+w.Pinned)))
		}
	}
	result.extraMisses = float64(len(visits.further)) / float64(len(t.order))
	return result, true
}

// visits records which backends each key has been to.
type visits struct {
	first   []*balancer.Member // by key
	further map[visit]struct{}
}

type visit struct {
	key     uint32
	backend *balancer.Member
}

func newVisits(keys int) visits {
	return visits{first: make([]*balancer.Member, keys), further: map[visit]struct{}{}}
}

func (v visits) add(key uint32, backend *balancer.Member) {
	switch v.first[key] {
	case nil:
		v.first[key] = backend
	case backend:
	default:
		v.further[visit{key, backend}] = struct{}{}
	}
}

func (r *Replay) table() table {
	t := table{
		Title: "Served load, with the traffic replayed in order", Labels: 1,
		Header: []string{"setting", "peak ratio", "at worst", "extra misses"},
		Caption: []string{
			fmt.Sprintf("%s, with %s in flight, averaged over %s.", plural(r.Requests, "request"), commas(r.Clients), plural(uint64(r.Seeds), "seed")),
			"Peak ratio is the fullest backend's load over its share. The reseed comes halfway, and its ratio counts from there.",
			"An extra miss is a key's first request on a further backend, and is shown as a share of all requests.",
		},
	}
	row := func(name string, p Policy) []string {
		return []string{name, ratio(p.PeakRatio.Mean), ratio(p.PeakRatio.Max), percent(p.ExtraMisses.Mean)}
	}
	t.Rows = [][]string{
		row("plain hashing", r.Plain),
		row(fmt.Sprintf("a reseed, %v candidates", r.Reseed.Setting), r.Reseed),
		row(fmt.Sprint("max_load_factor: ", r.MaxLoadFactor.Setting), r.MaxLoadFactor),
		row(fmt.Sprint("max_imbalance: ", r.MaxImbalance.Setting), r.MaxImbalance),
	}
	return t
}
