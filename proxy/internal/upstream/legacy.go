package upstream

import (
	"net/netip"
	"slices"

	"kwise/proxy/internal/discovery"
)

// Down names the backends that fail their probes.
func (p *Pool) Down() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	names := []string{}
	for _, b := range p.roster() {
		if b.probes.down {
			names = append(names, b.Name)
		}
	}
	return names
}

// AssumeDown takes over another process's Down, before Start. Those backends get
// no request until they pass their probes.
func (p *Pool) AssumeDown(names []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.roster() {
		if p.settings.Health.Probe != noProbe && slices.Contains(names, b.Name) {
			b.probes.down = true
			p.balancer.SetHealthy(b.Name, false)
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
