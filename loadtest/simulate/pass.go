package simulate

import (
	"context"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"kwise/balancer"
	"kwise/loadtest/internal/lru"
	"kwise/stats"
)

// pass is where one replay sent each request of a schedule.
type pass struct {
	*schedule
	backends []stats.Backend // with their shares
	sent     []uint16        // into backends, by request
	reseeded int             // the first request after a reseed, or 0
}

// outcome is what one pass did. Policy describes its figures.
type outcome struct {
	peakRatio, extraMisses, misses      float64
	windowRatio, windowRate, secondRate float64
}

// send takes each request through one of some new pools, chosen at random. It
// returns nil if ctx ends first.
func (r *Replay) send(ctx context.Context, t *Traffic, s *schedule, o balancer.Options) *pass {
	now := replayTime
	if s.reseedWork > 0 {
		now = time.Unix(0, s.order[0].at)
	} else {
		o.Every, o.Cron = 0, ""
	}
	o.Now = func() time.Time { return now }
	pools := make([]*balancer.Pool, r.Replicas)
	if o.MaxImbalance == 0 && o.MaxLoadFactor == 0 {
		pools = pools[:1] // without a limit, replicas all route alike
	}
	for i := range pools {
		var err error
		if pools[i], err = balancer.New(o); err != nil {
			return nil
		}
	}
	p := &pass{schedule: s, backends: pools[0].Report().Current.Backends, sent: make([]uint16, len(s.order))}
	numbers := map[string]uint16{}
	for i, b := range p.backends {
		numbers[b.Name] = uint16(i)
	}

	// All requests take equally long, so they end in the order in which they began.
	picks, ended := make([]balancer.Pick, r.Clients), 0
	latency := int64(math.Round(r.Latency * 1e9))
	random, keyless := rand.New(rand.NewChaCha8([32]byte(o.Secret))), make([]byte, 8)
	for i, a := range s.order {
		if i%pollEvery == 0 && ctx.Err() != nil {
			return nil
		}
		for ; ended <= i-r.Clients || latency > 0 && s.order[ended].at <= a.at-latency; ended++ {
			picks[ended%r.Clients].Done()
		}
		if s.reseedWork > 0 {
			now = time.Unix(0, a.at)
		}
		if i == len(s.order)/2 && o.Candidates > 1 {
			pools[0].Reseed()
			p.reseeded = i
		}
		key, pick := keyless, &picks[i%r.Clients]
		if a.key == noKey {
			binary.LittleEndian.PutUint64(key, random.Uint64()) // as in eachKeyless
		} else {
			key = t.keys[a.key].key
		}
		pools[random.IntN(len(pools))].Pick(pick, key, now)
		m, _ := pick.Next()
		p.sent[i] = numbers[m.Name()]
	}
	return p
}

// inFlight returns the most requests that overlap if each takes so long.
func (s *schedule) inFlight(latency time.Duration) (most int) {
	ended := 0
	for i, a := range s.order {
		for s.order[ended].at <= a.at-int64(latency) {
			ended++
		}
		most = max(most, i+1-ended)
	}
	return most
}

func (p *pass) measure(keys, cacheKeys int) (o outcome) {
	o.peakRatio = p.peakRatio(p.sent[p.reseeded:])
	first, further := p.firstVisits(keys)
	misses := first + further
	if cacheKeys > 0 {
		misses = p.cacheMisses(cacheKeys)
	}
	o.extraMisses, o.misses = float64(further)/float64(len(p.sent)), float64(misses)/float64(len(p.sent))
	if p.timing != nil {
		o.windowRatio = p.peakRatio(p.sent[p.from:p.to])
		o.windowRate, o.secondRate = p.highestRate(p.window), p.highestRate(1)
	}
	return o
}

// peakRatio returns the highest of the backends' loads over their shares.
func (p *pass) peakRatio(sent []uint16) (ratio float64) {
	loads := make([]float64, len(p.backends))
	for _, b := range sent {
		loads[b]++
	}
	for i, b := range p.backends {
		if b.Share > 0 { // a backup has none
			ratio = max(ratio, loads[i]/(b.Share*float64(len(sent))))
		}
	}
	return ratio
}

// highestRate returns the most requests a second that any backend was sent over any
// stretch of so many seconds.
func (p *pass) highestRate(seconds int64) float64 {
	within := make([]int, len(p.backends))
	most, from := 0, 0
	for i, a := range p.order {
		for ; p.order[from].second() <= a.second()-seconds; from++ {
			within[p.sent[from]]--
		}
		within[p.sent[i]]++
		most = max(most, within[p.sent[i]])
	}
	return float64(most) / min(float64(seconds), p.timing.Whole.Seconds)
}

// firstVisits counts the requests that were their key's first of all, and its first
// on a further backend.
func (p *pass) firstVisits(keys int) (first, further int) {
	type visit struct {
		key     uint32
		backend uint16
	}
	homes, others := make([]uint16, keys), map[visit]struct{}{} // homes count from 1
	for i, a := range p.order {
		switch b := p.sent[i]; {
		case a.key == noKey:
		case homes[a.key] == 0:
			homes[a.key] = b + 1
			first++
		case homes[a.key] != b+1:
			others[visit{a.key, b}] = struct{}{}
		}
	}
	return first, len(others)
}

// cacheMisses gives each backend a cache that starts empty.
func (p *pass) cacheMisses(size int) (misses int) {
	caches := make([]*lru.Cache[uint32], len(p.backends))
	for i := range caches {
		caches[i] = lru.New[uint32](size)
	}
	for i, a := range p.order {
		if a.key != noKey && !caches[p.sent[i]].Use(a.key) {
			misses++
		}
	}
	return misses
}
