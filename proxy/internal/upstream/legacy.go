package upstream

import "slices"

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
