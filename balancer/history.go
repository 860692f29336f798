package balancer

import (
	"maps"
	"slices"
	"sync/atomic"

	"kwise/stats"
)

// Besides Options.History, these bound a pool's history. The newest window is
// kept whatever its size.
const (
	maxHistoryRows = 1 << 16 // backends, summed over windows
	maxSketchBytes = 4 << 20 // older windows keep their report, but cannot be merged
)

// history holds the evaluated windows, oldest first.
type history []*record

type record struct {
	report     stats.Window
	tally      *stats.Tally // nil once dropped
	served     striped
	diverted   *[causes]atomic.Uint64
	wasOut     []atomic.Bool
	allowances *allowances // nil without MaxImbalance
	keyText    bool        // report and tally may hold the text of keys

	// verdicts counts this window and all before it, kept or not.
	verdicts map[stats.Verdict]uint64
}

// hideKeys forgets the text of keys. The tally has it packed in with the
// sketches, and goes whole.
func (r *record) hideKeys() {
	if !r.keyText {
		return
	}
	r.keyText, r.tally, r.report.HotKeys = false, nil, slices.Clone(r.report.HotKeys)
	for i := range r.report.HotKeys {
		r.report.HotKeys[i].Key = ""
	}
	r.report.Spread = slices.Clone(r.report.Spread)
	for i := range r.report.Spread {
		r.report.Spread[i].Key = ""
	}
}

// refresh copies in the counters that requests still in flight can change. What
// an earlier report shares is replaced, never written to.
func (r *record) refresh() {
	w, shared := &r.report, true
	edit := func(i int) *stats.Backend {
		if shared {
			w.Backends, shared = slices.Clone(w.Backends), false
		}
		return &w.Backends[i]
	}
	// The allowances are read last, so that they have every request that Unsent took back.
	served, limits := make([]uint64, len(w.Backends)), make([]uint64, len(w.Backends))
	for i := range served {
		served[i] = uint64(r.served.load(i))
	}
	if r.allowances != nil {
		r.allowances.read(served, limits)
	}
	for i := range w.Backends {
		b := &w.Backends[i]
		if wasOut := r.wasOut[i].Load(); served[i] != b.Served || limits[i] != b.ServedLimit || wasOut != b.WasOut {
			b = edit(i)
			b.Served, b.ServedLimit, b.WasOut = served[i], limits[i], wasOut
		}
	}
	if diverted := byCause(r.diverted); !maps.Equal(diverted, w.Diverted) {
		w.Diverted = diverted
	}
}

func byCause(counts *[causes]atomic.Uint64) map[string]uint64 {
	named := make(map[string]uint64, causes)
	for c := NotDiverted + 1; c < causes; c++ {
		named[c.String()] = counts[c].Load()
	}
	return named
}

// verdicts returns a new count of all the windows that have closed.
func (h history) verdicts() map[stats.Verdict]uint64 {
	if len(h) == 0 {
		return map[stats.Verdict]uint64{stats.Balanced: 0, stats.HotKeys: 0, stats.Breach: 0}
	}
	return maps.Clone(h[len(h)-1].verdicts)
}

// trimmed returns the newest records that fit the limits.
func (h history) trimmed(windows int) history {
	rows, bytes := 0, 0
	for age := range h {
		i := len(h) - 1 - age
		r := h[i]
		rows += len(r.report.Backends)
		if age >= windows || rows > maxHistoryRows {
			return slices.Delete(h, 0, i+1)
		}
		if r.tally != nil {
			if bytes += len(r.tally.Sketch) + len(r.tally.Latencies); bytes > maxSketchBytes && age > 0 {
				r.tally = nil
			}
		}
	}
	return h
}

// settle evaluates the windows that have ended, and returns the state that
// followed them. It needs p.slow, and while that is held the state's recorder
// stays readable.
func (p *Pool) settle() *state {
	p.mu.Lock()
	backlog, s := p.ended, p.state.Load()
	p.ended = nil
	p.mu.Unlock()
	for _, e := range backlog {
		p.evaluate(e)
	}
	p.history = p.history.trimmed(s.settings.History)
	if !s.settings.ShowKeys {
		for _, r := range p.history {
			r.hideKeys()
		}
	}
	return s
}

func (p *Pool) evaluate(e ended) {
	report, tally, repeated := e.recorder.Close()
	report.Spread = e.spreadKeys(func() []stats.KeyCount { return repeated })
	p.absorb(e.state, e.end)
	if e.allowances != nil {
		e.allowances.close()
	}
	for i, b := range report.Backends {
		e.members[i].hashedTotal += b.Hashed
		e.members[i].pinnedTotal += b.Pinned
		e.members[i].stickyTotal += b.Sticky
		e.members[i].unhashedTotal += b.Unhashed
		e.members[i].outcomesTotal.Add(b.Outcomes)
	}
	if report.Requests > 0 {
		p.recent = e.recent(report, repeated)
	}
	if report.Verdict == stats.Breach {
		p.breach.seen, p.breach.seed = true, e.seeds[0].fingerprint
		p.log.Warn("a window breached its limit", "epoch", e.seeds[0].epoch, "draw", e.seeds[0].draw, "summary", report.Summary)
	}
	if e.why != "" {
		p.reseeds[e.why]++
		p.log.Info("reseeded", "cause", e.why, "epoch", e.next.epoch, "draw", e.next.draw,
			"fingerprint", hex(e.next.fingerprint), "candidates", e.next.candidates)
	}
	// Two changes at one instant leave between them a window that never was.
	if e.end > e.start || report.AllRequests() > 0 {
		closed := e.record(report, &tally, e.end, e.by)
		closed.verdicts = p.history.verdicts()
		closed.verdicts[report.Verdict]++
		p.history = append(p.history, closed)
	}
}

// record completes what the state's recorder gave. tally may be nil.
func (s *state) record(report stats.Window, tally *stats.Tally, end int64, by stats.Cut) *record {
	seed := s.seeds[0]
	report.Span = stats.Span{
		Start: instant(s.start), End: instant(max(end, s.start)), ClosedBy: by,
		Epoch: seed.epoch, Draw: seed.draw, SeedFingerprint: hex(seed.fingerprint),
	}
	if tally != nil {
		tally.Span, tally.Slot, tally.Length, tally.Backends = report.Span, instant(s.slot), s.settings.Window, nil
	}
	return &record{report: report, tally: tally, served: s.served, diverted: s.diverted, wasOut: s.wasOut, allowances: s.allowances, keyText: s.settings.ShowKeys}
}

// Report returns the pool's windows, seed and backends. It never makes a request
// wait for more than a moment, and it waits for a search in progress.
func (p *Pool) Report() Report {
	p.slow.Lock()
	defer p.slow.Unlock()
	_, now := p.current()
	s := p.settle()
	c := s.settings

	open := p.readOpen(s, now)
	open.Spread = s.spreadKeys(s.recorder.Repeated)
	r := Report{
		Assessment: p.assess(s, now), Current: open, History: make([]stats.Window, len(p.history)),
		Family: c.Family, Independence: c.Independence, Placement: c.Placement,
		MaxLoadFactor: c.MaxLoadFactor, MaxImbalance: c.MaxImbalance, ImbalanceBurst: c.ImbalanceBurst,
		Sticky: c.Sticky, Pins: c.pins.len(),
		Keyless: c.Keyless, OutsideBounds: s.outsideBounds(), Queued: p.queue.length(),
		Seed: p.describeSeed(s, now), Backends: make([]BackendReport, len(s.members)),
		DivertedTotal: byCause(&p.diverted), ReseedsTotal: maps.Clone(p.reseeds), WindowsTotal: p.history.verdicts(),
	}
	for i, old := range p.history {
		old.refresh()
		r.History[i] = old.report
	}
	clock := p.now()
	for i, m := range s.members {
		// Unsent can take back a request that an earlier report counted, and a
		// counter that falls reads as a restart.
		m.servedReported = max(m.servedReported, uint64(m.served()))
		r.Backends[i] = BackendReport{
			Name: m.name, Weight: s.layout.weights[i], State: m.status.Load().state(clock), InFlight: m.InFlight(),
			HashedTotal:   m.hashedTotal + r.Current.Backends[i].Hashed,
			PinnedTotal:   m.pinnedTotal + r.Current.Backends[i].Pinned,
			StickyTotal:   m.stickyTotal + r.Current.Backends[i].Sticky,
			UnhashedTotal: m.unhashedTotal + r.Current.Backends[i].Unhashed,
			Backup:        s.layout.level(i) > 0, MaxRequests: int(m.limit.Load()),
			ServedTotal: m.servedReported, Totals: m.outcomesTotal,
		}
		r.Backends[i].Totals.Add(r.Current.Backends[i].Outcomes)
		if c.Sticky {
			r.Backends[i].KeepsSessions, r.Backends[i].IdleSeconds = m.status.Load().keepsSessions(), m.idle(clock).Seconds()
		}
		if target := m.Target(); target != nil {
			r.Backends[i].Address = target.String()
		}
	}
	return r
}

func (r routing) outsideBounds() []string {
	c, names := r.settings, []string{}
	for name, on := range map[string]bool{
		"keyless": c.Keyless != Random, "pins": c.pins != nil, "sticky": c.Sticky, "backup": r.layout.depth > 0,
		"max_requests": r.layout.limited, "max_load_factor": c.MaxLoadFactor != 0, "max_imbalance": c.MaxImbalance != 0,
	} {
		if on {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (p *Pool) describeSeed(s *state, now int64) Seed {
	newest := s.seeds[0]
	seed := Seed{Epoch: newest.epoch, Draw: newest.draw, Fingerprint: hex(newest.fingerprint), Rollover: s.seeds.progress(now)}
	p.mu.Lock()
	defer p.mu.Unlock()
	if next := p.nextReseed(s); next != never {
		seed.NextReseed = instant(next)
	}
	return seed
}

// Tallies returns the windows in the form that stats.Merge adds up across
// replicas: the closed ones whose sketches are still kept, oldest first, and then
// the open one. Their slices and maps are shared, and must not be changed.
func (p *Pool) Tallies() []stats.Tally {
	p.slow.Lock()
	defer p.slow.Unlock()
	_, now := p.current()
	s := p.settle()

	tally := s.recorder.Tally()
	open := s.record(stats.Window{Backends: tally.Backends, Spread: s.spreadKeys(s.recorder.Repeated)}, &tally, now, "")
	var tallies []stats.Tally
	for _, r := range append(slices.Clip(p.history), open) {
		if r.tally != nil {
			r.refresh()
			t := *r.tally
			t.Backends, t.Diverted, t.Spread = r.report.Backends, r.report.Diverted, r.report.Spread
			tallies = append(tallies, t)
		}
	}
	return tallies
}
