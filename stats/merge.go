package stats

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"kwise/internal/text"
)

// Merge reports on a pool as if one process had seen the traffic of all its
// replicas. The counts and the sketches of F2 and F0 are exactly that process's;
// the hot keys, and what is drawn from them, are within their stated error.
//
// Tallies make one window if they lie in the same slot of the wall clock and
// have the same seed, backends and settings. A replica that restarted, or whose
// history is shorter, adds what it has.
//
// The largest group of replicas that agree is merged, or among equal groups the
// one named first. The rest are named in Disagreements. It is an error if no
// replica has tallies that can be read.
func Merge(replicas []Replica) (Fleet, error) {
	fleet := Fleet{History: []Window{}, Disagreements: []Disagreement{}}
	var readable []Replica
	var problems []error
	for _, r := range replicas {
		if err := r.check(); err != nil {
			fleet.Disagreements = append(fleet.Disagreements, Disagreement{Replica: r.Name, On: "data", Detail: err.Error()})
			problems = append(problems, fmt.Errorf("%s: %w", r.Name, err))
			continue
		}
		readable = append(readable, r)
	}
	if len(readable) == 0 {
		return fleet, cmp.Or(errors.Join(problems...), errors.New("there are no replicas to merge"))
	}

	views := simultaneous(readable)
	usual := commonest(views)
	var groups []*group
	for i, r := range readable {
		if on, detail := views[i].differs(usual); on != "" {
			fleet.Disagreements = append(fleet.Disagreements, Disagreement{Replica: r.Name, On: on, Detail: detail})
			continue
		}
		fleet.Replicas = append(fleet.Replicas, r.Name)
		for j := range r.Tallies {
			groups = addToGroup(groups, &r.Tallies[j], i)
		}
	}

	for _, g := range groups {
		w, err := g.window()
		if err != nil {
			return fleet, err
		}
		fleet.History = append(fleet.History, w)
	}
	// A seed or a list of backends can come back within a slot, so the window
	// that started last need not be the one that ends last.
	slices.SortStableFunc(fleet.History, func(a, b Window) int {
		return cmp.Or(a.End.Compare(b.End), a.Start.Compare(b.Start))
	})
	current := len(fleet.History) - 1
	for i, w := range fleet.History {
		if w.ClosedBy == "" {
			current = i
		}
	}
	fleet.Current = fleet.History[current]
	fleet.History = slices.Delete(fleet.History, current, current+1)
	return fleet, nil
}

// check refuses what a Recorder cannot have produced, since tallies come over
// the network.
func (r Replica) check() error {
	if len(r.Tallies) == 0 {
		return errors.New("it sent no windows")
	}
	for _, t := range r.Tallies {
		if t.Independence < 2 || t.Candidates < 1 || !(t.Risk >= 1e-15 && t.Risk < 1) {
			return errors.New("its independence, candidates or risk is out of range")
		}
		if t.MaxImbalance < 0 || !plausibleSpread(t.Spread) {
			return errors.New("its max_imbalance or its spread keys are out of range")
		}
		var hashed uint64
		var shares float64
		for _, b := range t.Backends {
			if !(b.Share >= 1e-15 && b.Share <= 1 || b.Share == 0 && b.Hashed == 0) || max(b.Hashed, b.Pinned, b.Sticky, b.Unhashed, b.Served) >= maxCount || b.ServedLimit >= maxCount || !b.plausible() {
				return fmt.Errorf("the share or a count of backend %q is out of range", b.Name)
			}
			if hashed += b.Hashed; hashed >= maxCount {
				return errors.New("it counts too many requests for one window")
			}
			shares += b.Share
		}
		if len(t.Backends) > 0 && math.Abs(shares-1) > 1e-9 {
			return errors.New("its backends' shares do not add up to 1")
		}
		if hashed < t.Keyless || (hashed > t.Keyless) != (len(t.Sketch) > 0) {
			return errors.New("its counts do not match its sketch")
		}
		c := contents{backends: t.Backends}
		err := cmp.Or(c.unpack(t.Sketch), c.unpackLatencies(t.Latencies))
		c.sketch.release()
		if err != nil {
			return err
		}
	}
	return nil
}

// simultaneous returns the tally that each replica had open when the first of
// them was read. Comparing their last ones would find a false disagreement
// whenever a reseed fell between two reads.
func simultaneous(replicas []Replica) []view {
	var first time.Time
	for i, r := range replicas {
		if read := r.Tallies[len(r.Tallies)-1].End; i == 0 || read.Before(first) {
			first = read
		}
	}
	views := make([]view, len(replicas))
	for i, r := range replicas {
		last := len(r.Tallies) - 1
		j := last
		for j > 0 && r.Tallies[j].Start.After(first) && r.Tallies[last].End.Sub(r.Tallies[j].Start) < maxReadSpread {
			j--
		}
		views[i] = view{&r.Tallies[j], r.Tallies[last].Routing}
	}
	return views
}

// maxReadSpread is how far simultaneous looks back. Further apart than this, two
// reads tell of clock skew, which must show as the disagreement that it causes.
const maxReadSpread = 5 * time.Second

func commonest(views []view) view {
	var best view
	most := 0
	for _, a := range views {
		votes := 0
		for _, b := range views {
			if on, _ := a.differs(b); on == "" {
				votes++
			}
		}
		if votes > most {
			best, most = a, votes
		}
	}
	return best
}

// differs returns the first thing on which t cannot be merged with usual, and a
// description, or two empty strings.
func (t *Tally) differs(usual *Tally) (on, detail string) {
	switch {
	case t.Sketcher != usual.Sketcher:
		return "secret", "it has another secret, so its seed differs from the others'"
	case t.Epoch != usual.Epoch || t.Draw != usual.Draw:
		return "seed", fmt.Sprintf("it is at epoch %d, draw %d, and the others at epoch %d, draw %d",
			t.Epoch, t.Draw, usual.Epoch, usual.Draw)
	case t.SeedFingerprint != usual.SeedFingerprint || t.Independence != usual.Independence:
		return "seed", "it has another family, independence or placement"
	case !slices.EqualFunc(t.Backends, usual.Backends, func(a, b Backend) bool { return a.Name == b.Name && a.Share == b.Share }):
		return "backends", describeBackends(t.Backends, usual.Backends)
	case t.Length != usual.Length || t.Risk != usual.Risk:
		return "settings", fmt.Sprintf("it has a window of %v and a risk of %v, and the others %v and %v",
			t.Length, t.Risk, usual.Length, usual.Risk)
	}
	return "", ""
}

func describeBackends(its, usual []Backend) string {
	var parts []string
	if lacks := namesOnlyIn(usual, its); lacks != "" {
		parts = append(parts, "it lacks "+lacks)
	}
	if extra := namesOnlyIn(its, usual); extra != "" {
		parts = append(parts, "it also has "+extra)
	}
	return cmp.Or(strings.Join(parts, "; "), "it gives the backends other weights")
}

func namesOnlyIn(a, b []Backend) string {
	const shown = 5
	inB := make(map[string]bool, len(b))
	for _, backend := range b {
		inB[backend.Name] = true
	}
	var names []string
	for _, backend := range a {
		if !inB[backend.Name] {
			names = append(names, backend.Name)
		}
	}
	return text.List(names, shown)
}

// group is the tallies that make one merged window.
type group struct {
	tallies  []*Tally
	replicas map[int]bool
}

func addToGroup(groups []*group, t *Tally, replica int) []*group {
	for _, g := range groups {
		if first := g.tallies[0]; first.Slot.Equal(t.Slot) {
			if on, _ := t.differs(first); on == "" {
				g.tallies, g.replicas[replica] = append(g.tallies, t), true
				return groups
			}
		}
	}
	return append(groups, &group{tallies: []*Tally{t}, replicas: map[int]bool{replica: true}})
}

func (g *group) window() (Window, error) {
	first := g.tallies[0]
	c := contents{premise: first.Premise}
	defer func() { c.sketch.release() }()
	for _, b := range first.Backends {
		c.backends = append(c.backends, Backend{Name: b.Name, Share: b.Share})
	}
	span, diverted := first.Span, map[string]uint64{}
	var spread []SpreadKey
	// Limits add up, but the sum has none unless every part has.
	limited := !slices.ContainsFunc(g.tallies, func(t *Tally) bool { return t.MaxImbalance == 0 })
	for _, t := range g.tallies {
		if err := cmp.Or(c.unpack(t.Sketch), c.unpackLatencies(t.Latencies)); err != nil {
			return Window{}, err
		}
		c.keyless += t.Keyless
		c.premise.Candidates = max(c.premise.Candidates, t.Candidates)
		spread = append(spread, t.Spread...)
		if limited {
			c.maxImbalance = max(c.maxImbalance, t.MaxImbalance)
		}
		for i, b := range t.Backends {
			if limited {
				c.backends[i].ServedLimit += b.ServedLimit
			}
			c.backends[i].Hashed += b.Hashed
			c.backends[i].Pinned += b.Pinned
			c.backends[i].Sticky += b.Sticky
			c.backends[i].Unhashed += b.Unhashed
			c.backends[i].Served += b.Served
			c.backends[i].WasOut = c.backends[i].WasOut || b.WasOut
			c.backends[i].Add(b.Outcomes)
		}
		for cause, n := range t.Diverted {
			diverted[cause] += n
		}
		if t.Start.Before(span.Start) {
			span.Start = t.Start
		}
		if !t.End.Before(span.End) {
			span.End, span.ClosedBy = t.End, t.ClosedBy
		}
	}
	w := c.window(true)
	w.Span, w.Diverted, w.Spread, w.Replicas = span, diverted, SumSpread(spread), len(g.replicas)
	return w, nil
}
