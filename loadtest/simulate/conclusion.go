package simulate

import (
	"fmt"
	"math"
	"slices"

	"kwise/balancer"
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
}

// Capacity is a number of the traffic's requests, pinned ones included. Under
// MaxImbalance it is never passed, and otherwise with a chance of at most the risk.
type Capacity struct {
	Name     string `json:"name"`
	Requests uint64 `json:"requests"`
}

// plainCapacity prefers what the seeds needed to what the bounds allow.
func (b Backend) plainCapacity() uint64 {
	if b.SimulatedCapacity != nil {
		return *b.SimulatedCapacity
	}
	return b.GuaranteedCapacity
}

// conclude advises MaxImbalance if the pool has it, or if it saves enough capacity.
func conclude(r Result, replay *Replay, configured float64) *Conclusion {
	factor := replay.MaxImbalance.Setting
	var plain, limited []Capacity
	for _, b := range r.Backends {
		movable := min(uint64(math.Ceil(factor*b.Expected))+balancer.ImbalanceSlack, r.Hashed)
		plain, limited = append(plain, Capacity{b.Name, b.plainCapacity()}), append(limited, Capacity{b.Name, movable + b.Pinned})
	}
	c := &Conclusion{Capacities: plain}
	before, after := ratio(replay.Plain.PeakRatio.Mean), ratio(replay.MaxImbalance.PeakRatio.Mean)
	if configured == 0 && total(limited) > (1-worthwhile)*total(plain) {
		c.Advice = fmt.Sprintf("Set nothing: max_imbalance: %v would save less than %v%% of the capacity. The fullest backend serves %s times its share.",
			factor, 100*worthwhile, before)
		c.Sizing = fmt.Sprintf("%s, at a risk of %v.", r.describeNeeds(plain), r.Risk)
	} else {
		verb := "Set"
		if configured == factor {
			verb = "Keep"
		}
		c.MaxImbalance, c.Capacities = factor, limited
		c.Advice = fmt.Sprintf("%s max_imbalance: %v. The fullest backend then serves %s times its share, against %s without it, for %s extra misses.",
			verb, factor, after, before, percent(replay.MaxImbalance.ExtraMisses.Mean))
		c.Sizing = fmt.Sprintf("%s, whatever the keys. Plain hashing needs %s times as much in all, at a risk of %v.",
			r.describeNeeds(limited), ratio(total(plain)/total(limited)), r.Risk)
	}
	if slices.ContainsFunc(r.Backends, func(b Backend) bool { return float64(b.Pinned) > worthwhile*b.Expected }) {
		c.Advice += " Pinned requests are part of that, and no setting moves them."
	}
	return c
}

func total(capacities []Capacity) (requests float64) {
	for _, c := range capacities {
		requests += float64(c.Requests)
	}
	return requests
}

// describeNeeds names the capacity of all the backends, or of the two extremes.
func (r Result) describeNeeds(capacities []Capacity) string {
	requests, least, most := r.Hashed, capacities[0], capacities[0]
	for i, c := range capacities {
		requests += r.Backends[i].Pinned
		if c.Requests < least.Requests {
			least = c
		} else if c.Requests > most.Requests {
			most = c
		}
	}
	if least.Requests == most.Requests {
		return fmt.Sprintf("Each backend needs room for %s of the %s", commas(most.Requests), plural(requests, "request"))
	}
	return fmt.Sprintf("The backends need room for from %s (%s) to %s (%s) of the %s",
		commas(least.Requests), text.Printable(least.Name), commas(most.Requests), text.Printable(most.Name), plural(requests, "request"))
}
