package balancer

import (
	"cmp"
	"slices"
)

// Explain says where a request with this key would go now, and counts nothing.
// For an empty key it shows one of the orders that a keyless request may draw.
func (p *Pool) Explain(key []byte) Explanation {
	s, now := p.current()
	seed := s.seeds[s.seeds.index(key, now)]
	e := Explanation{Fingerprint: hex(s.sketcher.Fingerprint(key)), Order: []string{}, Epoch: seed.epoch, Draw: seed.draw}
	if len(s.members) == 0 {
		return e
	}
	value := seed.value(key)
	home := s.pins.home(key)
	if e.Pinned = home >= 0; !e.Pinned {
		home = s.layout.home(s.placement, value)
	}
	e.Home = s.members[home].name

	best, passes, clock := s.layout.passes(), make([]int, len(s.members)), p.now()
	for _, i := range s.layout.order(pointOf(value), home) {
		m := s.members[i]
		e.Order = append(e.Order, m.name)
		t, cause := m.status.Load().admits(pointOf(value), clock)
		if passes[i] = s.layout.passOf(i, t); passes[i] < best {
			best, e.Backend = passes[i], m.name
		}
		if i == home {
			e.Cause = cause.String()
		}
	}
	if s.allowances != nil {
		item := s.sketcher.Sum(key)
		for _, spread := range s.spread(func(moved uint64) bool { return moved == item }) {
			e.Moved = spread.To
		}
		if best < s.layout.passes() && (!e.Pinned || passes[home] != best) {
			i, cause := p.buckets.foresee(s, key, pointOf(value), home, func(i int) bool { return passes[i] == best })
			e.Backend, e.Cause = s.members[i].name, cmp.Or(cause.String(), e.Cause)
		}
	}
	if e.Backend == e.Home {
		e.Cause = ""
	} else if i, found := slices.BinarySearch(s.layout.names, e.Backend); found && s.layout.level(i) > 0 {
		e.Cause = DivertedBackup.String()
	}
	return e
}
