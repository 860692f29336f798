package upstream

import "kwise/proxy/internal/fault"

// Observe is passive health: it takes note of how an attempt on b ended.
func (p *Pool) Observe(b *Backend, f fault.Fault) {
	switch {
	case !f.Failed():
		if b.failures.Load() != 0 {
			b.failures.Store(0)
		}
	case !f.BlamesBackend() || p.settings.Health.EjectAfter < 0 || b.retired.Load():
	case int(b.failures.Add(1)) >= p.settings.Health.EjectAfter:
		b.failures.Store(0)
		if p.balancer.Eject(b.Name, p.settings.Health.EjectFor) {
			p.ejections.Add(1)
			p.log.Warn("backend ejected", "pool", p.Name(), "backend", b.Name,
				"for", p.settings.Health.EjectFor, "reason", f.Reason.String(), "error", f.Cause)
		}
	}
}
