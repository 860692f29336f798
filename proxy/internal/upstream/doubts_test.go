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
