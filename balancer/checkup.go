package balancer

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"kwise/internal/text"
	"kwise/stats"
)

// The thresholds of the findings about health. docs/status.md lists them.
const (
	nearlyAll     = 0.9
	failingShare  = 0.05 // of a backend's attempts, or of the pool's requests
	criticalShare = 0.1  // of the pool's requests
	usualShare    = 0.01 // failures that any backend may have
	fewFailures   = 3

	slowFactor = 3
	slowMargin = 0.05 // seconds
	fewTimed   = 3

	fewWaiting  = 3
	minPatience = 5 * time.Second

	// untimedPatience outlasts the usual long polls, while none has ended to show their length.
	untimedPatience = 2 * time.Minute

	fewKeyless = 20
)

// checkup makes the findings that follow from the members' states and trails.
type checkup struct {
	Setup
	*monitor
	members  []*Member
	layout   *layout
	now      int64
	patience time.Duration // the longest silence that is ordinary in this pool
}

// patience allows for pools whose requests are slow by nature, such as long polls.
func patience(windows ...stats.Window) time.Duration {
	var slowest float64
	for _, w := range windows {
		for _, b := range w.Backends {
			slowest = max(slowest, b.Latency.P99)
		}
	}
	if slowest == 0 {
		return untimedPatience
	}
	return max(minPatience, time.Duration(2*slowest*float64(time.Second)))
}

func (c *checkup) findings() []Finding {
	findings, serving := c.down()
	findings = slices.Concat(findings, c.keyless(), c.saturated(), c.shortage())
	if why := c.poolDown(serving); why != "" {
		return append(findings, Finding{Kind: KindPoolDown, Severity: StatusCritical, Summary: why})
	}
	failing, sound := c.failing(serving)
	return slices.Concat(findings, failing, c.errors(sound, len(failing) > 0), c.slow(sound))
}

// down finds the members that are out, and returns the others that can get requests.
func (c *checkup) down() (findings []Finding, serving []*Member) {
	var out, all float64
	for i, m := range c.members {
		var why string
		switch state := m.status.Load().state(instant(c.now)); {
		case state == StateDraining:
			if c.Sticky && m.status.Load().keepsSessions() {
				serving = append(serving, m)
			}
			continue
		case state == StateDown:
			why = "is down: it fails its probes"
		case state == StateEjected:
			why = "is ejected: requests to it failed"
		case m.vitals.wasOut != "":
			why = "was ejected, and has not worked since"
		}
		weight := c.layout.weights[i]
		if c.layout.level(i) > 0 {
			weight = 0
		}
		if all += weight; why == "" {
			serving = append(serving, m)
			continue
		}
		out += weight
		findings = append(findings, finding(KindBackendDown, StatusWarning, m.name,
			"%s %s. %s Restart it, or remove it from the pool.", m.name, why, c.absence(i)))
	}
	if out > all/2 {
		for i := range findings {
			findings[i].Severity = StatusCritical
		}
	}
	return findings, serving
}

// absence says what follows from member i being out.
func (c *checkup) absence(i int) string {
	others := "other backends"
	for j, m := range c.members {
		switch {
		case j == i || !m.status.Load().available():
		case c.layout.level(j) < c.layout.level(i):
			return "It is a backup, and is not needed now."
		case c.layout.level(j) == 0:
			return c.movedTo("other backends")
		default:
			others = "the backups"
		}
	}
	return c.movedTo(others)
}

func (c *checkup) movedTo(others string) string {
	if !c.affine() {
		return "Its requests go to " + others + "."
	}
	return "Its keys go to " + others + ", without their sessions and caches."
}

// poolDown returns a summary if the pool is of no use to its clients.
func (c *checkup) poolDown(serving []*Member) string {
	const advice = "Check that the backends run and can be reached, and what they all depend on."
	states := map[State]int{}
	for _, m := range c.members {
		states[m.status.Load().state(instant(c.now))]++
	}
	recent := c.requests.recent(2 * fewAttempts)
	lost := recent.Failed + recent.Abandoned
	switch k := len(c.members); {
	case k == 0:
		return "The pool has no backends, so every request fails. Add some, or check its discovery."
	case states[StateDraining] == k:
		return `Every backend is draining, so every request fails. Put one back with "kwise drain --undo".`
	case states[StateUp]+states[StateSlowStart]+states[StateJoining] == 0:
		return fmt.Sprintf("No backend is available: %d down, %d ejected, %d draining. %s",
			states[StateDown], states[StateEjected], states[StateDraining], advice)
	case recent.Attempts >= fewAttempts && float64(recent.Attempts-lost)*c.standing.bar(KindPoolDown, "") <= (1-nearlyAll)*float64(recent.Attempts):
		return fmt.Sprintf("%s of the last %d requests failed%s%s. %s",
			percent(lost, recent.Attempts), recent.Attempts, how(lost, recent.Unanswered+recent.Abandoned), c.allAt(), advice)
	case len(serving) > 0 && !slices.ContainsFunc(serving, func(m *Member) bool { return c.silence(m) == 0 }):
		return fmt.Sprintf("No backend has answered for %v, and requests are waiting. %s", c.silence(serving[0]), advice)
	}
	return ""
}

// allAt names the only backend that has had requests, if the pool has others.
func (c *checkup) allAt() string {
	used := slices.DeleteFunc(slices.Clone(c.members), func(m *Member) bool { return len(m.vitals.trail) == 0 })
	if len(used) != 1 || len(c.members) == 1 {
		return ""
	}
	return ", all on " + used[0].name
}

// how says in what way attempts failed, if nearly all failed alike.
func how(failed, unanswered uint64) string {
	switch share := float64(unanswered) / float64(failed); {
	case share >= nearlyAll:
		return " with no answer"
	case share <= 1-nearlyAll:
		return " with a 5xx or a broken answer"
	}
	return ""
}

func failureRate(e stats.Endings) float64 { return float64(e.Failed) / float64(max(e.Attempts, 1)) }

// fails reports whether a share of failures is large, and far above another.
func fails(e stats.Endings, others float64, k int, bar float64) bool {
	return e.Failed >= fewFailures && failureRate(e) >= bar*failingShare+(1+bar)*others &&
		stats.Surprise(float64(e.Failed), float64(e.Attempts), usualShare+1.5*others) >= bar*beyondNoise(k)
}

// failing compares each member with the best quarter of them, so that it names
// the right ones even when most fail. It also returns the rest.
func (c *checkup) failing(serving []*Member) (findings []Finding, sound []*Member) {
	var all []stats.Endings
	for _, m := range serving {
		if e := m.vitals.trail.recent(manyAttempts); e.Attempts > 0 {
			all = append(all, e)
		}
	}
	slices.SortFunc(all, func(a, b stats.Endings) int { return cmp.Compare(failureRate(a), failureRate(b)) })
	var best stats.Endings
	for i, e := range all {
		if 4*i >= len(all) && (best.Attempts >= manyAttempts || 2*i >= len(all)) {
			break
		}
		best.Add(e)
	}

	for _, m := range serving {
		bar := c.standing.bar(KindBackendFailing, m.name)
		e := m.vitals.trail.recent(fewAttempts)
		if !fails(e, failureRate(best), len(serving), bar) {
			e = m.vitals.trail.recent(manyAttempts)
		}
		if !fails(e, failureRate(best), len(serving), bar) {
			sound = append(sound, m)
			continue
		}
		findings = append(findings, finding(KindBackendFailing, c.severity(KindBackendFailing, m.name, c.requests.recent(manyAttempts)), m.name,
			"%s failed %s of its last %d requests%s; the best backends fail %s. %s",
			m.name, percent(e.Failed, e.Attempts), e.Attempts, how(e.Failed, e.Unanswered), percent(best.Failed, best.Attempts), c.forFailing()))
	}
	return findings, sound
}

// severity is that of failures, by how many of them reach clients.
func (c *checkup) severity(kind Kind, backend string, requests stats.Endings) Status {
	share := criticalShare
	if c.standing[subject{kind, backend}] == StatusCritical {
		share /= 2
	}
	if failureRate(requests) >= share {
		return StatusCritical
	}
	return StatusWarning
}

// errors finds failed requests that the members named already do not explain.
func (c *checkup) errors(sound []*Member, named bool) []Finding {
	var theirs stats.Endings
	for _, m := range sound {
		theirs.Add(m.vitals.trail.recent(manyAttempts))
	}
	recent, bar := c.requests.recent(manyAttempts), c.standing.bar(KindErrors, "")
	if !fails(recent, 0, 1, bar) || !fails(theirs, 0, 1, bar) {
		return nil
	}
	where := "and no one backend stands out. Look at what the backends share, such as a release or a database."
	switch {
	case len(c.members) == 1:
		where = "on the pool's one backend. Check its logs."
	case named:
		where = "and even the better backends fail. Look at what they share, such as a release or a database."
	}
	return []Finding{finding(KindErrors, c.severity(KindErrors, "", recent), "",
		"%s of the last %d requests failed, %s", percent(recent.Failed, recent.Attempts), recent.Attempts, where)}
}

// slow compares the geometric mean of each member's latency, which a few slow
// requests hardly move, with the median of the others'. Failing members are left
// out, as their quick errors would make the rest look slow.
func (c *checkup) slow(sound []*Member) (findings []Finding) {
	type pace struct {
		member  *Member
		log, of float64
	}
	var paces []pace
	var squares, freedom float64
	for _, m := range sound {
		if silence := c.silence(m); silence > 0 {
			findings = append(findings, finding(KindBackendSlow, StatusWarning, m.name,
				"%s has answered nothing for %v, and %d requests are waiting. %s", m.name, silence, m.waiting(), c.forSlow()))
		} else if e := m.vitals.trail.recent(fewAttempts); e.Timed > 0 {
			n := float64(e.Timed)
			paces = append(paces, pace{m, e.Logs / n, n})
			squares, freedom = squares+max(e.LogSquares-e.Logs*e.Logs/n, 0), freedom+n-1
		}
	}
	if len(paces) < 2 {
		return findings
	}
	slices.SortFunc(paces, func(a, b pace) int { return cmp.Compare(b.log, a.log) })
	// The prior keeps a few samples that happen to agree from passing for certainty.
	variance := (squares + 4) / (freedom + 4)
	middle := (len(paces) + 1) / 2
	for _, p := range paces[:middle] {
		usual, bar := paces[middle], c.standing.bar(KindBackendSlow, p.member.name)
		gap, own, others := p.log-usual.log, math.Exp(p.log), math.Exp(usual.log)
		surprise := gap * gap / (2 * variance * (1/p.of + 1/usual.of))
		if p.of >= fewTimed && own >= (1+bar*(slowFactor-1))*others && own-others >= bar*slowMargin && surprise >= bar*beyondNoise(len(paces)) {
			findings = append(findings, finding(KindBackendSlow, StatusWarning, p.member.name,
				"%s typically takes %s to answer, and the faster backends %s. %s", p.member.name, text.Latency(own), text.Latency(others), c.forSlow()))
		}
	}
	return findings
}

// silence returns how long requests have waited on a member that ends none, or 0
// if that is not yet unusual. A hung backend has no outcomes until they time out.
func (c *checkup) silence(m *Member) time.Duration {
	d := time.Duration(c.now - m.vitals.silentSince)
	if m.vitals.silentSince == 0 || d < c.patience {
		return 0
	}
	return d.Round(time.Second)
}

func (c *checkup) keyless() []Finding {
	recent := c.keys.recent(manyAttempts)
	most := 0.3 + 0.2*c.standing.bar(KindKeyless, "")
	if len(c.members) < 2 || slices.Contains(c.Keys, "none") || recent.Failed < fewKeyless || failureRate(recent) <= most {
		return nil
	}
	return []Finding{finding(KindKeyless, StatusWarning, "",
		"%s of the last %d requests lack %s, so they go %s and keep no session or cache. "+
			"Check its spelling, and that clients send it; if they need not, end the list of keys with none.",
		percent(recent.Failed, recent.Attempts), recent.Attempts, c.key(), c.keylessWay())}
}

func (c *checkup) saturated() []Finding {
	return c.turnedAway(KindSaturated, c.admissions, "requests were refused, as their backends were at max_requests. "+c.forSaturated())
}

func (c *checkup) shortage() []Finding {
	return c.turnedAway(KindShortage, c.shortages, "attempts failed, as kwise ran out of file descriptors, ports or memory. "+
		"Its log says which: raise that limit, or add a replica.")
}

// turnedAway finds failures that are kwise's own, of which a few are too many.
func (c *checkup) turnedAway(kind Kind, t trail, what string) []Finding {
	recent := t.recent(manyAttempts)
	if recent.Failed == 0 || recent.Failed < fewFailures && c.standing[subject{kind, ""}] == "" {
		return nil
	}
	return []Finding{finding(kind, c.severity(kind, "", recent), "", "%d of the last %d %s", recent.Failed, recent.Attempts, what)}
}
