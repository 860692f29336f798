package balancer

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

	best, clock := refusing, p.now()
	for _, i := range s.layout.order(pointOf(value), home) {
		m := s.members[i]
		e.Order = append(e.Order, m.name)
		t, cause := m.status.Load().admits(pointOf(value), clock)
		if t < best {
			best, e.Backend = t, m.name
		}
		if i == home {
			e.Cause = cause.String()
		}
	}
	if e.Backend == e.Home {
		e.Cause = ""
	}
	return e
}
