package upstream

import (
	"strings"
	"testing"
	"time"
)

func TestSingledOut_NeedsSilenceAndOthersAnswers(t *testing.T) {
	for name, c := range map[string]struct {
		targets  string // failed in turn
		failures int
		silence  time.Duration
		answered bool // each, by another backend
		want     bool
	}{
		"several kinds":          {"/a /b /c /d", 5, 2 * time.Second, true, true},
		"two kinds in a burst":   {"/a /b", 100, -time.Hour, true, false},
		"kinds that all fail":    {"/a /b /c", 100, time.Hour, false, false},
		"one kind, often":        {"/users/1 /users/2x?a /users/3?b", 29, time.Hour, true, false},
		"the only URL, for long": {"/graphql", 30, time.Minute, true, true},
	} {
		d, s, targets := new(doubts), &suspicion{since: time.Now().Add(-c.silence)}, strings.Fields(c.targets)
		var got bool
		for s.failures < c.failures {
			kind := kindOf([]byte(targets[s.failures%len(targets)]))
			s.failures++
			if got = s.singledOut(d, kind, 3); c.answered {
				d.answered(kind)
			}
		}
		if got != c.want {
			t.Errorf("%s: singled out: %t", name, got)
		}
	}
}

// Where the path is the key, no other backend is ever asked for the suspect's paths.
func TestSingledOut_ByManyKindsThatOnlyItIsAskedFor(t *testing.T) {
	for name, c := range map[string]struct {
		kinds, failures int
		silence         time.Duration
		othersAnswer    bool
		want            bool
	}{
		"many, for long": {20, 30, time.Minute, true, true},
		"too few kinds":  {keptKinds - 1, 100, time.Hour, true, false},
		"too seldom":     {20, 29, time.Hour, true, false},
		"in a burst":     {20, 100, -time.Hour, true, false},
		"nobody answers": {20, 100, time.Hour, false, false},
	} {
		d, s := new(doubts), &suspicion{since: time.Now().Add(-c.silence)}
		var got bool
		for s.failures < c.failures {
			s.failures++
			kind := kindOf([]byte("/wiki/" + strings.Repeat("a", s.failures%c.kinds)))
			if got = s.singledOut(d, kind, 3); c.othersAnswer {
				d.answered(kindOf([]byte("/wiki/b")))
			}
		}
		if got != c.want {
			t.Errorf("%s: singled out: %t", name, got)
		}
	}
}
