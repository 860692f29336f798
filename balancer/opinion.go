package balancer

import (
	"fmt"
	"maps"
	"slices"

	"kwise/stats"
)

// Opinion is one replica's part in the assessment of a fleet.
type Opinion struct {
	Findings []Finding `json:"findings"`
	Setup    Setup     `json:"setup"`
}

// Opinion returns what AssessFleet needs to know of this replica.
func (p *Pool) Opinion() Opinion {
	p.slow.Lock()
	defer p.slow.Unlock()
	_, now := p.current()
	s := p.settle()
	p.readOpen(s, now)
	return Opinion{Findings: p.assess(s, now).Findings, Setup: s.settings.setup()}
}

// AssessFleet assesses a pool across replicas, from their merged windows and their
// opinions by name. Load is judged on the sum, since one replica may see only a
// few of the clients. Any other finding of a replica is the fleet's, and names
// the replica whose figures it gives. Without opinions, the status is empty.
func AssessFleet(merged stats.Fleet, opinions map[string]Opinion) Assessment {
	names := slices.Sorted(maps.Keys(opinions))
	if len(names) == 0 {
		return Assessment{Findings: []Finding{}}
	}
	var findings []Finding
	places, seenBy := map[subject]int{}, map[subject][]string{}
	for _, name := range names {
		for _, f := range opinions[name].Findings {
			about := subject{f.Kind, f.Backend}
			switch i, seen := places[about]; {
			case f.Kind == KindOneKey || f.Kind == KindBreach || f.Kind == KindUneven:
			case !seen:
				places[about], seenBy[about], findings = len(findings), []string{name}, append(findings, f)
			case f.Compare(findings[i]) < 0:
				findings[i], seenBy[about] = f, slices.Insert(seenBy[about], 0, name)
			default:
				seenBy[about] = append(seenBy[about], name)
			}
		}
	}
	for about, i := range places {
		findings[i].Summary = onReplicas(seenBy[about], len(names)) + findings[i].Summary
	}

	var last stats.Window
	if n := len(merged.History); n > 0 {
		last = merged.History[n-1]
	}
	usual := max(slices.IndexFunc(names, func(name string) bool { return slices.Contains(merged.Replicas, name) }), 0)
	return NewAssessment(append(findings, opinions[names[usual]].Setup.loadFindings(merged.Current, last, nil)...)...)
}

func onReplicas(names []string, of int) string {
	switch len(names) {
	case 1:
		return fmt.Sprintf("On replica %s: ", names[0])
	case of:
		return fmt.Sprintf("On all %d replicas, such as %s: ", of, names[0])
	}
	return fmt.Sprintf("On %d of %d replicas, such as %s: ", len(names), of, names[0])
}
