package upstream

import (
	"net/netip"
	"slices"
)

// Health names the backends that are in service as far as probes go, with their
// addresses, and those that fail their probes. The rest are waiting for their first.
func (p *Pool) Health() (up map[string]string, down []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	up, down = map[string]string{}, []string{}
	for _, b := range p.roster() {
		switch {
		case b.probes.down:
			down = append(down, b.Name)
		case !b.probes.unproven:
			up[b.Name] = b.Address
		}
	}
	return up, down
}

// AssumeHealth takes over another process's Health, before Start. The other backends
// join as at a reload, slowly if half of those that were up stay. If up is nil, as from
// an older release, all are up that are not down.
func (p *Pool) AssumeHealth(up map[string]string, down []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	probed := p.settings.Health.Probe != noProbe
	var joiners []string
	staying := 0
	for _, b := range p.roster() {
		switch address, wasUp := up[b.Name]; {
		case probed && slices.Contains(down, b.Name):
			b.probes = probeState{down: true}
			p.balancer.SetHealthy(b.Name, false)
		case up == nil, wasUp && (!probed || address == b.Address):
			b.probes = probeState{}
			staying++
		default:
			joiners = append(joiners, b.Name)
		}
	}
	for _, name := range joiners {
		p.balancer.Rejoin(name, staying > 0 && 2*staying >= len(up))
	}
}

// Addresses returns the last good ones of each listed name that has any.
func (p *Pool) Addresses() map[string][]netip.Addr {
	found := map[string][]netip.Addr{}
	for name, h := range p.hosts() {
		if addrs := h.state.Load().Addrs; len(addrs) > 0 {
			found[name] = slices.Clone(addrs)
		}
	}
	return found
}

// AssumeAddresses takes over another process's Addresses, before Start. They
// stand until a lookup succeeds.
func (p *Pool) AssumeAddresses(found map[string][]netip.Addr) {
	for name, h := range p.hosts() {
		if addrs := found[name]; len(addrs) > 0 {
			h.assume(slices.Clone(addrs))
		}
	}
}

// Discovered reports whether the pool looks for backends, and whether it has found any.
func (p *Pool) Discovered() (looks, found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.settings.Discovery.Name != "", len(p.discovered.Targets) > 0
}
