package balancer

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/stats"
)

func TestRoundRobinTakesTurnsByWeight(t *testing.T) {
	p, _ := newPool(t, Options{Backends: withBackups(weighted(1, 2, 3)), Keyless: RoundRobin})
	for range 10 {
		if got := fmt.Sprint(tally(send(p, t0, make([][]byte, 6)))); got != "map[b0000:1 b0001:2 b0002:3]" {
			t.Fatalf("a round went %s", got)
		}
	}
	p.SetHealthy("b0002", false)
	if got := fmt.Sprint(tally(send(p, t0, make([][]byte, 30)))); got != "map[b0000:10 b0001:20]" {
		t.Errorf("with one down, requests went %s", got)
	}
	p.SetHealthy("b0000", false)
	p.SetHealthy("b0001", false)
	if got := fmt.Sprint(tally(send(p, t0, make([][]byte, 10)))); got != "map[a1:5 a2:5]" {
		t.Errorf("with only backups left, requests went %s", got)
	}

	send(p, t0, sequential(7))
	r := p.Report()
	fleet, err := stats.Merge([]stats.Replica{{Name: "a", Tallies: p.Tallies()}, {Name: "b", Tallies: p.Tallies()}})
	must(t, err)
	if w := r.Current; w.Requests != 7 || w.Unhashed != 100 || fleet.Current.Unhashed != 200 || !slices.Contains(r.OutsideBounds, "keyless") {
		t.Errorf("counted %d hashed and %d unhashed, %d on two replicas, outside %v", w.Requests, w.Unhashed, fleet.Current.Unhashed, r.OutsideBounds)
	}
}

func TestLeastRequestsFillsByWeightAndAvoidsTheBusy(t *testing.T) {
	p, _ := newPool(t, Options{Backends: weighted(1, 1, 2), Keyless: LeastRequests})
	if got := fmt.Sprint(tally(send(p, t0, make([][]byte, 40)))); got != "map[b0000:10 b0001:10 b0002:20]" {
		t.Errorf("in an idle pool, requests went %s", got)
	}
	picks, names := make([]Pick, 40), make([]string, 40)
	for i := range picks {
		p.Pick(&picks[i], nil, t0)
		m, _ := picks[i].Next()
		names[i] = m.Name()
	}
	if got := fmt.Sprint(tally(names)); got != "map[b0000:10 b0001:10 b0002:20]" {
		t.Errorf("requests in flight are %s", got)
	}
	picks[slices.Index(names, "b0001")].Done()
	if got := fmt.Sprint(tally(send(p, t0, make([][]byte, 9)))); got != "map[b0001:9]" {
		t.Errorf("with one backend less busy, requests went %s", got)
	}
}

func TestFindingsKnowTheRulesForKeylessRequests(t *testing.T) {
	for _, rule := range []Keyless{Random, RoundRobin, LeastRequests} {
		for _, keys := range [][]string{{"none"}, {"cookie:id", "none"}, {"cookie:id"}} {
			s := newSite(t, Options{Keyless: rule, Caller: Caller{Keys: keys}})
			s.key = func(int) string { return "" }
			var held Pick // keeps least_requests from one backend
			s.Pick(&held, nil, t0)
			held.Next()
			var got string
			for range 12 {
				got = s.second()
			}
			switch findings := s.Report().Findings; {
			case slices.Contains(keys, "none") && got == "":
			case got != "keyless" || slices.Contains(keys, "none") || strings.Contains(findings[0].Summary, "random") != (rule == Random):
				t.Errorf("%s with the keys %v: found %+v", rule, keys, findings)
			}

			s.Eject("b0001", time.Hour)
			for range 12 {
				got = s.second()
			}
			if summary := s.Report().Findings[0].Summary; strings.Contains(got, "uneven") || strings.Contains(summary, "keys go") == (keys[0] == "none") {
				t.Errorf("%s with the keys %v: after an ejection found %s, and first %q", rule, keys, got, summary)
			}
		}
	}
}
