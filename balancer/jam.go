package balancer

// Under MaxImbalance, a member is jammed if n of its requests await a response, and
//
//	n ≥ jamFloor + jamFactor · w · (N − n)/(W − w)
//
// where w is its weight, and N and W are the sums over the eligible members. The
// member with the least n/w is never jammed, so the rule refuses no request.
const (
	jamFloor  = 8
	jamFactor = 2
)

// jamWatch tells when a run's jammed members may have changed, without a look at
// every member. Solved for N, the rule says that a member is jammed while N is at
// most its jamLimit.
type jamWatch struct {
	weight float64 // W

	// N is at most asked, and at least that less the answers since the last look.
	asked    int64
	answered int64 // buckets.answered at that look

	highest float64 // no member that is not jammed has a higher jamLimit
	jammed  []int
}

func (m *bucket) awaiting() int64 { return m.asked - m.answered.Load() }

// jamLimit returns the highest N at which eligible member i is jammed, or −1.
func (r *run) jamLimit(i int, awaiting int64) float64 {
	if awaiting < jamFloor {
		return -1
	}
	w := r.state.layout.weights[i]
	if w >= r.jams.weight {
		return -1 // it has no others
	}
	return float64(awaiting) + float64(awaiting-jamFloor)*(r.jams.weight-w)/(jamFactor*w)
}

// findJams marks the jammed members, in place of all that was against any member.
func (r *run) findJams(answered int64) {
	s, j := r.state, &r.jams
	*j = jamWatch{answered: answered, highest: -1, jammed: j.jammed[:0]}
	for i, m := range s.members {
		r.against[i] = NotDiverted
		if r.eligible[i] {
			// Read once, as answers go on coming. The marks are free until begin.
			n := m.awaiting()
			r.marks[i] = float64(n)
			j.asked += n
			j.weight += s.layout.weights[i]
		}
	}
	for i, eligible := range r.eligible {
		if !eligible {
			continue
		}
		if limit := r.jamLimit(i, int64(r.marks[i])); float64(j.asked) <= limit {
			r.against[i], j.jammed = DivertedJammed, append(j.jammed, i)
		} else if limit > j.highest {
			j.highest = limit
		}
	}
}

// lookForJams is findJams for the current run. An answer is counted for its member
// before summing is read, so it is either seen here or summed afterwards.
func (b *buckets) lookForJams() {
	j := &b.run.jams
	if j.highest >= 0 && !b.summing.Load() {
		b.summing.Store(true)
	}
	b.run.findJams(b.answered.Load())
	if j.highest < 0 && b.summing.Load() {
		b.summing.Store(false)
	}
}

// possible reports whether any member has had enough requests for a jam.
func (j *jamWatch) possible() bool { return j.highest >= 0 || len(j.jammed) > 0 }

// jamsChanged reports whether findJams might now mark other members.
func (b *buckets) jamsChanged() bool {
	r, j := &b.run, &b.run.jams
	for _, i := range j.jammed {
		if float64(j.asked) > r.jamLimit(i, r.state.members[i].awaiting()) {
			return true
		}
	}
	return j.highest >= 0 && (!b.summing.Load() || float64(j.asked-(b.answered.Load()-j.answered)) <= j.highest)
}

// ask counts a request that awaits the response of member i of s. It needs b.mu.
func (b *buckets) ask(s *state, i int) {
	r, m := &b.run, s.members[i]
	m.asked++
	switch {
	case r.state != s:
		r.health = 0 // the member may have another place in the run
	case r.eligible[i]:
		r.jams.asked++
		if n := m.awaiting(); n >= jamFloor && r.against[i] != DivertedJammed {
			r.jams.highest = max(r.jams.highest, r.jamLimit(i, n))
		}
	}
}

// Answered records that the backend's response has begun. Under MaxImbalance the
// attempt then no longer counts towards a jam, however slowly its client reads.
func (k *Pick) Answered() {
	if k.uploading || k.awaiting {
		k.answer()
	}
}

func (k *Pick) answer() {
	if k.uploading {
		b := &k.pool.buckets
		b.mu.Lock()
		k.uploading = false
		b.mu.Unlock()
	}
	k.stopAwaiting()
}

// Uploaded follows Streaming for a request whose body had yet to come from its client,
// once the backend has all of it. The attempt then counts towards a jam again.
//
// Another goroutine may call Uploaded, while the pick's own calls Answered and then
// Streaming. It must return before the next call of Next or Done.
func (k *Pick) Uploaded() {
	if k.member == nil || k.state.allowances == nil {
		return
	}
	b := &k.pool.buckets
	b.mu.Lock()
	defer b.mu.Unlock()
	if k.uploading && !k.awaiting {
		k.awaiting = true
		b.ask(k.state, int(k.held))
	}
}

func (k *Pick) stopAwaiting() {
	if k.awaiting {
		k.awaiting = false
		k.member.answered.Add(1)
		if b := &k.pool.buckets; b.summing.Load() {
			b.answered.Add(1)
		}
	}
}
