package simulate

import (
	"cmp"
	"fmt"
	"slices"

	"kwise/internal/text"
)

// worthwhile is the share of capacity that a setting must save to be advised.
const worthwhile = 0.05

// Conclusion says what to set for the pool of the Replay, and what each of its
// backends then needs.
type Conclusion struct {
	// MaxImbalance is the value to set or keep, or 0 if plain hashing will do.
	MaxImbalance float64 `json:"max_imbalance"`

	Capacities []Capacity `json:"capacities"` // sorted by name

	// Advice and Sizing say the same in a sentence or two each.
	Advice string `json:"advice"`
	Sizing string `json:"sizing"`

	// Guarantee and Invalidation say what MaxImbalance promises, and what it means
	// for purges. They are empty if it is 0.
	Guarantee    string `json:"guarantee,omitempty"`
	Invalidation string `json:"invalidation,omitempty"`
}

// Capacity is a number of the traffic's requests, pinned ones included. Under
// MaxImbalance it is never passed, and otherwise with a chance of at most the risk.
type Capacity struct {
	Name     string `json:"name"`
	Requests uint64 `json:"requests"`

	// Rate is the same for the busiest window, in requests a second. It needs a Timing.
	Rate float64 `json:"rate,omitempty"`
}

// plainCapacity prefers what the seeds needed to what the bounds allow.
func (b Backend) plainCapacity() uint64 {
	if b.SimulatedCapacity != nil {
		return *b.SimulatedCapacity
	}
	return b.GuaranteedCapacity
}

const invalidation = "A hot key is then cached on several backends, so a purge must reach them all. " +
	"kwise sends PURGE and BAN to every backend (the pool's broadcast setting), and any other way of invalidating must go to each cache."

// slack is what the replicas together may send a backend beyond its limited share.
func (r *Replay) slack() int { return r.Replicas * (r.ImbalanceBurst + 1) }

// limitedCapacity is the most that MaxImbalance lets a backend have of some hashed requests.
func (r *Replay) limitedCapacity(b Backend, hashed uint64) uint64 {
	return min(uint64(r.MaxImbalance.Setting*b.Expected+1e-6)+uint64(r.slack()), hashed) + b.Pinned
}

// capacities sizes the backends without and with MaxImbalance. window is the result
// for the busiest window alone, or nil.
func (r *Report) capacities(window *Result) (plain, limited []Capacity) {
	result := r.Results[r.Replay.Result]
	for _, b := range result.Backends {
		plain = append(plain, Capacity{Name: b.Name, Requests: b.plainCapacity()})
		limited = append(limited, Capacity{Name: b.Name, Requests: r.Replay.limitedCapacity(b, result.Hashed)})
	}
	if window == nil {
		return plain, limited
	}
	// The replay may hold only a part of the busiest window, which then stands for all of it.
	perRequest := r.Timing.BusiestWindow.Rate / float64(window.requests())
	for i, b := range window.Backends {
		plain[i].Rate = perRequest * float64(b.plainCapacity())
		limited[i].Rate = perRequest * float64(r.Replay.limitedCapacity(b, window.Hashed))
	}
	return plain, limited
}

// conclude advises MaxImbalance if the pool has it, or if it saves enough capacity
// over all the traffic or in the busiest window.
func (r *Report) conclude(window *Result, configured float64) *Conclusion {
	result, replay := r.Results[r.Replay.Result], r.Replay
	plain, limited := r.capacities(window)
	saves := func(size func(Capacity) float64) bool {
		return total(limited, size) < (1-worthwhile)*total(plain, size)
	}
	factor, before := replay.MaxImbalance.Setting, ratio(replay.Plain.PeakRatio.Mean)

	c := &Conclusion{Capacities: plain}
	if configured == 0 && !saves(Capacity.requests) && !saves(Capacity.rate) {
		c.Advice = fmt.Sprintf("Set nothing: max_imbalance: %v would save less than %v%% of the capacity. The fullest backend serves %s times its share.",
			factor, 100*worthwhile, before)
		c.Sizing = fmt.Sprintf("%s, at a risk of %v.", result.describeNeeds(plain), result.Risk) + r.describeRates(plain, "", replay.Plain)
	} else {
		verb := "Set"
		if configured == factor {
			verb = "Keep"
		}
		c.MaxImbalance, c.Capacities = factor, limited
		c.Advice = fmt.Sprintf("%s max_imbalance: %v. The fullest backend then serves %s times its share, against %s without it, for %s.",
			verb, factor, ratio(replay.MaxImbalance.PeakRatio.Mean), before, replay.describeCost())
		against := fmt.Sprintf(", against up to %s under plain hashing", perSecond(slices.MaxFunc(plain, by(Capacity.rate)).Rate))
		c.Sizing = fmt.Sprintf("%s, whatever the keys. Plain hashing needs %s times as much in all, at a risk of %v.",
			result.describeNeeds(limited), ratio(total(plain, Capacity.requests)/total(limited, Capacity.requests)), result.Risk) +
			r.describeRates(limited, against, replay.MaxImbalance)
		c.Guarantee, c.Invalidation = replay.describeGuarantee(), invalidation
	}
	if slices.ContainsFunc(result.Backends, func(b Backend) bool { return float64(b.Pinned) > worthwhile*b.Expected }) {
		c.Advice += " Pinned requests are part of that, and no setting moves them."
	}
	return c
}

func (c Capacity) requests() float64 { return float64(c.Requests) }
func (c Capacity) rate() float64     { return c.Rate }

func by(size func(Capacity) float64) func(a, b Capacity) int {
	return func(a, b Capacity) int { return cmp.Compare(size(a), size(b)) }
}

func total(capacities []Capacity, size func(Capacity) float64) (sum float64) {
	for _, c := range capacities {
		sum += size(c)
	}
	return sum
}

func (r Result) requests() uint64 {
	requests := r.Hashed
	for _, b := range r.Backends {
		requests += b.Pinned
	}
	return requests
}

func (r *Replay) describeCost() string {
	if r.CacheKeys == 0 {
		return percent(r.MaxImbalance.ExtraMisses.Mean) + " extra misses"
	}
	return fmt.Sprintf("%s misses in place of %s", percent(r.MaxImbalance.Misses.Mean), percent(r.Plain.Misses.Mean))
}

func (r *Replay) describeGuarantee() string {
	s := fmt.Sprintf("Over every interval, a replica sends a backend at most %v times its share, plus %d requests (imbalance_burst and 1).",
		r.MaxImbalance.Setting, r.ImbalanceBurst+1)
	if r.Replicas > 1 {
		s += fmt.Sprintf(" The bursts of %d replicas add up to %s requests.", r.Replicas, commas(r.slack()))
	}
	return s
}

func (r Result) describeNeeds(capacities []Capacity) string {
	return describeSizes(capacities, Capacity.requests, whole) + " of the " + plural(r.requests(), "request")
}

// describeRates returns further sentences, or nothing without a Timing.
func (r *Report) describeRates(capacities []Capacity, against string, replayed Policy) string {
	if r.Timing == nil {
		return ""
	}
	busiest := r.Timing.BusiestWindow
	s := fmt.Sprintf(" The busiest %s has %s. %s a second%s. In the replay, the fullest backend reached %s a second over %s",
		length(busiest.Seconds), busiest.describeRate(), describeSizes(capacities, Capacity.rate, perSecond), against,
		perSecond(replayed.WindowRate.Mean), length(busiest.Seconds))
	if replayed.SecondRate != nil && busiest.Seconds > 1 {
		s += fmt.Sprintf(", and %s in one second", whole(replayed.SecondRate.Mean))
	}
	return s + "."
}

// describeSizes names the capacity of all the backends, or of the two extremes.
func describeSizes(capacities []Capacity, size func(Capacity) float64, write func(float64) string) string {
	least, most := slices.MinFunc(capacities, by(size)), slices.MaxFunc(capacities, by(size))
	if write(size(least)) == write(size(most)) {
		return "Each backend needs room for " + write(size(most))
	}
	return fmt.Sprintf("The backends need room for from %s (%s) to %s (%s)",
		write(size(least)), text.Printable(least.Name), write(size(most)), text.Printable(most.Name))
}
