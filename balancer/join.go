package balancer

import (
	"fmt"
	"slices"
)

// SetProber tells the pool that its caller probes the backends, or with nil that it
// no longer does. A backend that joins is then in StateJoining, and a last resort,
// until SetHealthy gives the result of a probe. Without a prober it begins its slow
// start at once.
//
// A backend joins when Prepare or SetBackends adds it, at Rejoin, and when its drain
// ends. With a prober, it also joins when its Target changes to one that prints another
// address. The caller knows of all but the end of a drain, for which the pool calls
// undrained, with none of its locks held.
func (p *Pool) SetProber(undrained func(name string)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.prober = undrained
	if undrained != nil {
		return
	}
	s := p.state.Load()
	for _, m := range s.members {
		p.edit(m, func(st *status) {
			if st.joining {
				p.admit(st, s.settings)
			}
		})
	}
	p.weigh(s)
}

// Rejoin treats a backend as if it had just been added, with or without a slow start.
// An unknown name is ignored.
func (p *Pool) Rejoin(name string, slowly bool) {
	p.editMember(name, func(s *state, st *status) { p.join(st, s.settings, slowly) })
}

// join begins a member's way into service. It needs p.mu.
func (p *Pool) join(st *status, c *settings, slowly bool) {
	st.abrupt = !slowly
	if p.prober == nil {
		p.admit(st, c)
		return
	}
	st.forced = st.forced || st.down && !st.draining
	st.joining, st.down = true, false // the next probe decides
}

// admit ends a join, or an outage that probes found. It needs p.mu.
func (p *Pool) admit(st *status, c *settings) {
	ramp := c.SlowStart
	if st.abrupt {
		ramp = 0
	}
	st.startSlowly(p.now(), ramp)
	st.endJoin()
}

func (st *status) endJoin() {
	st.joining, st.abrupt = false, false
	st.forced = st.forced && st.draining // sessions that were turned away stay away until now
}

// welcome has the members of next join that s lacks, or whose targets were others.
// A slow start begins with all of their keys on the backends that stay. So they start
// slowly only if those have half of the weight that served their level. It needs p.mu.
func (p *Pool) welcome(s, next *state, targets []string) {
	var joiners []int
	levels := max(s.layout.depth, next.layout.depth) + 1
	served, stays := make([]float64, levels), make([]float64, levels)
	for i, m := range s.members {
		if m.status.Load().available() {
			served[s.layout.level(i)] += s.layout.weights[i]
		}
	}
	for i, m := range next.members {
		if old, found := slices.BinarySearch(s.layout.names, m.name); !found || p.prober != nil && targets[old] != printed(m.Target()) {
			joiners = append(joiners, i)
		} else if m.status.Load().available() {
			stays[next.layout.level(i)] += s.layout.weights[old]
		}
	}
	for _, i := range joiners {
		level := next.layout.level(i)
		slowly := stays[level] > 0 && 2*stays[level] >= served[level]
		p.edit(next.members[i], func(st *status) { p.join(st, next.settings, slowly) })
	}
}

// targets returns what each member's Target prints.
func (s *state) targets() []string {
	all := make([]string, len(s.members))
	for i, m := range s.members {
		all[i] = printed(m.Target())
	}
	return all
}

func printed(target fmt.Stringer) string {
	if target == nil {
		return ""
	}
	return target.String()
}
