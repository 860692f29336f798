package balancer

import (
	"slices"
	"time"

	"kwise/stats"
)

// A window is a poor measure of health: a minute of success hides the first
// seconds of an outage, and a mended fault lingers for two minutes. A trail has
// the last few seconds instead, and reaches further back only while they hold
// too little to judge by.
const (
	trailStep = int64(time.Second)
	trailSpan = 5 * int64(time.Second)
	maxTrail  = 10 * int64(time.Minute)

	// A few attempts show a gross fault at once, and many show a small one.
	fewAttempts  = 5
	manyAttempts = 50
)

// trail is recent counts, oldest first. It has at most manyAttempts steps beyond
// those of trailSpan.
type trail []step

// step is what was counted within trailStep of its start.
type step struct {
	start int64
	stats.Endings
}

func (t *trail) add(now int64, e stats.Endings) {
	if e.Attempts == 0 {
		return
	}
	if n := len(*t); n == 0 || now-(*t)[n-1].start >= trailStep {
		*t = append(slices.Delete(*t, 0, t.reach(manyAttempts)), step{start: now})
	}
	(*t)[len(*t)-1].Add(e)
}

// reach returns the first step of the shortest end of t that covers trailSpan and
// has this many attempts. Time runs from the newest step, so that a pause in the
// traffic changes no finding.
func (t trail) reach(attempts uint64) int {
	var sum uint64
	for i, s := range slices.Backward(t) {
		if sum >= attempts && t[len(t)-1].start-s.start >= trailSpan-trailStep/2 {
			return i + 1
		}
		sum += s.Attempts
	}
	return 0
}

// recent adds up the steps from reach on.
func (t trail) recent(attempts uint64) (sum stats.Endings) {
	for _, s := range t[t.reach(attempts):] {
		sum.Add(s.Endings)
	}
	return sum
}

func (t *trail) forget(before int64) {
	*t = slices.DeleteFunc(*t, func(s step) bool { return s.start+trailStep < before })
}
