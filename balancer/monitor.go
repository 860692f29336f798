package balancer

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"kwise/stats"
)

// How often Tick assesses the pool, and for that reads the open window's sketches.
const (
	assessPeriod = int64(time.Second)
	sketchPeriod = 3 * int64(time.Second)
)

// monitor is what a pool remembers between assessments. It is guarded by Pool.slow.
type monitor struct {
	// In requests, an attempt is a client's request with all its retries. In keys,
	// it is any request, and has failed if it had no key.
	requests, keys trail
	retries        uint64 // those that requests has allowed for

	// In admissions, a request has failed if the queue refused it.
	admissions trail
	refused    uint64 // those that admissions has

	shortages trail // in which an attempt has failed if it was Starved

	open  stats.Window // as last read
	stale bool         // it has had requests since

	at       int64
	status   Status
	standing standing
}

// vitals is the monitor's part of a member.
type vitals struct {
	trail trail

	// wasOut is the state in which it was last down or ejected, until it has
	// shown that it is back.
	wasOut State
	outAt  int64

	// silentSince is when requests were first seen waiting with none ending.
	silentSince int64
}

// Raise adds a finding that the pool cannot make by itself, in place of any raised
// before of the same kind and backend. It stands until Withdraw. A severity other
// than StatusCritical counts as StatusWarning.
func (p *Pool) Raise(f Finding) {
	if f.Severity != StatusCritical {
		f.Severity = StatusWarning
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.raised = append(slices.DeleteFunc(p.raised, func(old Finding) bool { return old.Kind == f.Kind && old.Backend == f.Backend }), f)
}

// Withdraw removes the raised findings of a kind, if there are any.
func (p *Pool) Withdraw(kind Kind) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.raised = slices.DeleteFunc(p.raised, func(f Finding) bool { return f.Kind == kind })
}

// The functions below need p.slow.

// absorb moves the news of a state's recorder into the trails.
func (p *Pool) absorb(s *state, now int64) {
	m, news := &p.monitor, s.recorder.News()
	m.stale = m.stale || news.Requests > 0
	m.keys.add(now, stats.Endings{Attempts: news.Requests, Failed: news.Keyless})
	refused := p.queue.refused.Load() - m.refused
	m.refused += refused
	m.admissions.add(now, stats.Endings{Attempts: max(news.Requests, refused), Failed: refused})

	var all stats.Endings
	for i, e := range news.Backends {
		if e.Attempts == 0 {
			continue
		}
		v := &s.members[i].vitals
		if v.wasOut != "" && failureRate(e) < failingShare && e.Failed+e.Abandoned < e.Attempts && s.members[i].status.Load().available() {
			*v = vitals{} // its failures were those that took it out
		}
		v.trail.add(now, e)
		v.silentSince = 0
		all.Add(e)
	}
	starved := p.starved.Swap(0)
	m.shortages.add(now, stats.Endings{Attempts: max(all.Attempts, starved), Failed: starved})

	// Each retry makes up for one attempt that went wrong. It may be counted a
	// moment before that attempt is, and then waits for the next news.
	retries := p.diverted[DivertedRetry].Load() - m.retries
	failed := min(retries, all.Failed)
	abandoned := min(retries-failed, all.Abandoned)
	m.retries += failed + abandoned
	if all.Attempts == 0 {
		m.retries += retries
	}
	m.requests.add(now, stats.Endings{
		Attempts: all.Attempts - failed - abandoned, Failed: all.Failed - failed,
		Unanswered: all.Unanswered - min(failed, all.Unanswered), Abandoned: all.Abandoned - abandoned,
	})
}

// watch assesses the pool if that is due, so that a change of status is logged
// even while nobody asks for reports.
func (p *Pool) watch(s *state) {
	m, now := &p.monitor, max(p.now().UnixNano(), s.start)
	if now >= m.at && now-m.at < assessPeriod {
		return
	}
	p.absorb(s, now)
	if !m.open.Start.Equal(instant(s.start)) || m.stale && now-m.open.End.UnixNano() >= sketchPeriod {
		p.readOpen(s, now)
	}
	p.assess(s, now)
}

func (p *Pool) readOpen(s *state, now int64) stats.Window {
	p.absorb(s, now)
	open := s.record(s.recorder.Window(), nil, now, "")
	open.refresh()
	p.monitor.open, p.monitor.stale = open.report, false
	return open.report
}

// assess makes the findings, and logs a change of status.
func (p *Pool) assess(s *state, now int64) Assessment {
	m := &p.monitor
	p.age(s, now)
	var last stats.Window
	if n := len(p.history); n > 0 {
		p.history[n-1].refresh()
		last = p.history[n-1].report
	}
	setup := s.settings.setup()
	health := checkup{Setup: setup, monitor: m, members: s.members, layout: s.layout, now: now, patience: patience(m.open, last)}
	findings := slices.Concat(health.findings(), setup.loadFindings(m.open, last, m.standing))
	p.mu.Lock()
	a := NewAssessment(append(findings, p.raised...)...)
	p.mu.Unlock()

	m.at, m.standing = now, make(standing, len(a.Findings))
	for _, f := range a.Findings {
		m.standing[subject{f.Kind, f.Backend}] = f.Severity
	}
	if was := m.status; a.Status != was {
		m.status = a.Status
		p.logStatus(was, a)
	}
	return a
}

// age drops what is older than the last closed window, and notes which members
// are out or silent.
func (p *Pool) age(s *state, now int64) {
	m := &p.monitor
	before := max(min(s.slot-int64(s.settings.Window), now-trailSpan), now-maxTrail)
	if now < m.at-clockSlack {
		before = never
	}
	m.requests.forget(before)
	m.keys.forget(before)
	m.admissions.forget(before)
	m.shortages.forget(before)
	for _, member := range s.members {
		v := &member.vitals
		v.trail.forget(before)
		switch state := member.status.Load().state(instant(now)); {
		case state == StateDown || state == StateEjected:
			v.wasOut, v.outAt = state, now
		case v.wasOut == StateDown, v.wasOut != "" && v.outAt < before:
			*v = vitals{}
		}
		if member.waiting() < fewWaiting {
			v.silentSince = 0
		} else if v.silentSince == 0 || v.silentSince > now {
			v.silentSince = now
		}
	}
}

func (p *Pool) logStatus(was Status, a Assessment) {
	level, attrs := slog.LevelInfo, []slog.Attr{slog.String("status", string(a.Status)), slog.String("was", string(was))}
	if len(a.Findings) > 0 {
		worst := a.Findings[0]
		level = map[Status]slog.Level{StatusWarning: slog.LevelWarn, StatusCritical: slog.LevelError}[a.Status]
		attrs = append(attrs, slog.String("kind", string(worst.Kind)), slog.String("summary", worst.Summary), slog.Int("findings", len(a.Findings)))
	}
	p.log.LogAttrs(context.Background(), level, "status changed", attrs...)
}
