package upstream

import (
	"net/netip"
	"slices"

	"kwise/proxy/internal/discovery"
)

// Health names the backends that are in service as far as probes go, and those that
// fail their probes. The rest are waiting for their first.
func (p *Pool) Health() (up, down []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	up, down = []string{}, []string{}
	for _, b := range p.roster() {
		switch {
		case b.probes.down:
			down = append(down, b.Name)
		case !b.probes.unproven:
			up = append(up, b.Name)
		}
	}
	return up, down
}

// AssumeHealth takes over another process's Health, before Start. Beside a backend that
// is up, one in neither list joins as at a reload. If up is nil, as from an older
// release, all are up that are not down.
func (p *Pool) AssumeHealth(up, down []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	wasUp := func(b *Backend) bool { return up == nil || slices.Contains(up, b.Name) }
	served := slices.ContainsFunc(p.roster(), wasUp)
	for _, b := range p.roster() {
		switch {
		case p.settings.Health.Probe != noProbe && slices.Contains(down, b.Name):
			b.probes = probeState{down: true}
			p.balancer.SetHealthy(b.Name, false)
		case wasUp(b):
			b.probes = probeState{}
		case served:
			p.balancer.Rejoin(b.Name)
		}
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
			h.state.Store(&hostState{Answer: discovery.Answer{Addrs: slices.Clone(addrs)}})
			h.settled()
		}
	}
}

// Discovered reports whether the pool looks for backends, and whether it has found any.
func (p *Pool) Discovered() (looks, found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.settings.Discovery.Name != "", len(p.discovered.Targets) > 0
}
