package upstream

import (
	"context"
	"fmt"
	"slices"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/discovery"
)

const discoveryFailing balancer.Kind = "discovery_failing"

// lookUp returns the discovered backends to use from now on. With an error, the
// present ones stand in for those that could not be found.
func (p *Pool) lookUp(ctx context.Context) (discovery.Answer, error) {
	p.mu.Lock()
	last := p.discovered
	p.mu.Unlock()
	found, err := p.settings.Discovery.LookUp(ctx, last)
	if len(found.Targets)+len(p.settings.Backends) > MaxBackends {
		return last, fmt.Errorf("%d backends found, and a pool holds at most %d", len(found.Targets), MaxBackends)
	}
	return found, err
}

// discover looks the backends up again, and installs a changed answer.
func (p *Pool) discover(ctx context.Context) {
	found, err := p.lookUp(ctx)

	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	if !slices.Equal(found.Targets, p.discovered.Targets) {
		m := p.plan(found)
		if setErr := p.balancer.SetBackends(m.members); setErr != nil {
			p.noteLookup(p.discovered, setErr)
			return
		}
		p.install(m.backends)
		p.startProbes()
	}
	p.noteLookup(found, err)
}

// noteLookup records the backends now in use, and how the lookup went.
func (p *Pool) noteLookup(found discovery.Answer, err error) {
	name := p.settings.Discovery.Name
	log := p.log.With("pool", p.Name(), "name", name, "backends", len(found.Targets))
	wasFailing := p.discoveryFailing.Swap(err != nil)
	switch {
	case err != nil:
		p.discoveryFailures.Add(1)
		if !wasFailing {
			log.Warn("discovery failed; keeping the last good backends", "error", err)
		}
	case name != "" && (wasFailing || !slices.Equal(found.Targets, p.discovered.Targets)):
		log.Info("backends discovered")
	}
	if err == nil || !slices.Equal(found.Targets, p.discovered.Targets) {
		p.foundFor = name
	}
	// One lost lookup among good ones is not worth anybody's attention.
	switch {
	case err == nil:
		p.balancer.Withdraw(discoveryFailing)
	case len(found.Targets) > 0 && p.foundFor != name:
		p.balancer.Raise(balancer.Finding{Kind: discoveryFailing, Summary: fmt.Sprintf(
			"Lookups of %s fail (%.200s), so requests still go to the %d backends found for %s, which a restart would lose. "+
				"Check the new name and the DNS server.", name, err, len(found.Targets), p.foundFor)})
	case wasFailing || len(found.Targets) == 0:
		p.balancer.Raise(balancer.Finding{Kind: discoveryFailing, Summary: fmt.Sprintf(
			"Lookups of %s fail (%.200s), so the pool keeps the %d backends that it last found, and misses any change. "+
				"Check the name and the DNS server.", name, err, len(found.Targets))})
	}
	p.balancer.SetIncomplete(name != "" && len(found.Targets) == 0)
	p.discovered, p.lookedUpAt = found, time.Now()
}
