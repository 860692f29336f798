package proxy

// observe is passive health: it takes note of how an attempt on b ended.
func (p *pool) observe(b *backend, f fault) {
	switch {
	case !f.failed():
		if b.failures.Load() != 0 {
			b.failures.Store(0)
		}
	case !f.blamesBackend() || p.Health.EjectAfter < 0 || b.retired.Load():
	case int(b.failures.Add(1)) >= p.Health.EjectAfter:
		b.failures.Store(0)
		if p.balancer.Eject(b.Name, p.Health.EjectFor) {
			p.counters.ejections.Add(1)
			p.server.log.Warn("backend ejected", "pool", p.Balancer.Name, "backend", b.Name,
				"for", p.Health.EjectFor, "reason", reasons[f.reason].name, "error", f.cause)
		}
	}
}
