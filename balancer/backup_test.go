package balancer

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/stats"
)

// withBackups adds two backups whose names sort first, and a second line of one.
func withBackups(primaries []Backend) []Backend {
	return append(primaries, Backend{Name: "a1", Standby: 3}, Backend{Name: "a2", Standby: 3}, Backend{Name: "a0", Standby: 7})
}

// variants are the settings that change how a backend is chosen.
var variants = map[string]Options{
	"plain": {}, "modulo": {Placement: Modulo}, "load cap": {MaxLoadFactor: 1.25},
	"imbalance": {MaxImbalance: 1.5}, "both": {MaxLoadFactor: 1.25, MaxImbalance: 1.5},
}

func tally(names []string) map[string]int {
	counts := map[string]int{}
	for _, name := range names {
		counts[name]++
	}
	return counts
}

func TestBackupsChangeNoHomeAndNoBound(t *testing.T) {
	for name, o := range variants {
		o.Backends = risingBackends(5)
		without, _ := newPool(t, o)
		o.Backends = withBackups(o.Backends)
		with, _ := newPool(t, o)
		if keys := sequential(2000); !slices.Equal(send(with, t0, keys), send(without, t0, keys)) {
			t.Errorf("%s: backups moved keys", name)
		}
		r, want := with.Report(), without.Report().Current
		if w := r.Current; w.Bounds.Chebyshev != want.Bounds.Chebyshev || w.Variance != want.Variance || w.Summary != want.Summary {
			t.Errorf("%s: with backups the window is %+v, want %+v", name, w, want)
		}
		_, err := json.Marshal(r) // which refuses NaN
		must(t, err)
		fleet, err := stats.Merge([]stats.Replica{{Name: "one", Tallies: with.Tallies()}})
		if must(t, err); fleet.Current.Summary != want.Summary || !r.Backends[0].Backup || !slices.Contains(r.OutsideBounds, "backup") {
			t.Errorf("%s: merged as %q, and reported as %+v outside %v", name, fleet.Current.Summary, r.Backends[0], r.OutsideBounds)
		}
	}
}

func TestBackupsServeOnlyWhenThoseBeforeThemCannot(t *testing.T) {
	for name, o := range variants {
		o.Backends = withBackups(equalBackends(2))
		p, _ := newPool(t, o)
		for _, step := range []struct {
			change func()
			want   string
		}{
			{func() { p.SetHealthy("b0000", false) }, "b0001"},
			{func() { p.Eject("b0001", time.Hour) }, "a1 a2"},
			{func() { p.SetHealthy("a1", false); must(t, p.SetDraining("a2", true)) }, "a0"},
			{func() { p.SetHealthy("a0", false) }, "b0001"},
			{func() { must(t, p.SetDraining("a2", false)) }, "a2"},
			{func() { p.SetHealthy("b0000", true) }, "b0000"},
		} {
			step.change()
			used := slices.Compact(slices.Sorted(slices.Values(send(p, t0, sequential(50)))))
			if got, e := strings.Join(used, " "), p.Explain([]byte("k")); got != step.want || !slices.Contains(used, e.Backend) {
				t.Errorf("%s: requests went to %s, and one is explained as %+v; want %s", name, got, e, step.want)
			}
		}
		if got := p.Report().DivertedTotal["backup"]; got != 150 {
			t.Errorf("%s: %d requests are counted as sent to backups, want 150", name, got)
		}
	}
}

func TestRetriesReachBackupsLast(t *testing.T) {
	p, _ := newPool(t, Options{Backends: withBackups(equalBackends(2))})
	got := walk(p, []byte("k"), t0)
	if !slices.Equal(got, p.Explain([]byte("k")).Order) || got[0][0] != 'b' || got[1][0] != 'b' || got[4] != "a0" {
		t.Errorf("walked %v", got)
	}
}

func TestEjectionsStopAtTheLimitUnlessABackupStandsIn(t *testing.T) {
	for want, backends := range map[int][]Backend{3: equalBackends(6), 6: withBackups(equalBackends(6))} {
		p, _ := newPool(t, Options{Backends: backends})
		out := 0
		for _, b := range equalBackends(6) {
			if ejected, spared := p.EjectWithin(b.Name, time.Hour, 0.5); ejected {
				out++
			} else if !spared {
				t.Errorf("%s is neither ejected nor spared", b.Name)
			}
		}
		if out != want {
			t.Errorf("ejected %d of 6 in a pool of %d, want %d", out, len(backends), want)
		}
	}
}

func TestFindingsKnowBackups(t *testing.T) {
	s := newSite(t, Options{Backends: withBackups(equalBackends(2))})
	want := func(findings, text string) {
		t.Helper()
		var got string
		for range 12 {
			got = s.second()
		}
		if all := s.Report().Findings; got != findings || text != "" && !strings.Contains(all[0].Summary, text) {
			t.Errorf("found %q in %+v, want %q with %q", got, all, findings, text)
		}
	}
	want("", "")
	s.SetHealthy("a1", false)
	want("backend_down a1", "not needed now")
	s.SetHealthy("a1", true)
	s.SetHealthy("b0000", false)
	s.SetHealthy("b0001", false)
	want("backend_down b0000, backend_down b0001", "go to the backups")
	s.SetHealthy("b0000", true)
	s.SetHealthy("b0001", true)
	want("", "")
}
