package upstream

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/discovery"
)

const (
	// maxHostLookups bounds the listed names of a pool that are resolved at a time.
	maxHostLookups = 64

	// hurriedInterval is the pause between lookups of a name that has no address,
	// or none that takes connections.
	hurriedInterval = 500 * time.Millisecond
)

const nameFailing balancer.Kind = "name_failing"

// host is a name that listed backends are reached by. It lasts through reloads
// for as long as one of them has it.
type host struct {
	name    string
	state   atomic.Pointer[hostState]
	tried   chan struct{} // closed once there is a state
	settled func()        // closes it
	hurry   chan struct{}
}

type hostState struct {
	discovery.Answer       // the last good one
	err              error // of the latest lookup
}

// hostOf returns the name in an address, or "" if it needs no lookup.
func hostOf(address string) string {
	name, _, _ := net.SplitHostPort(address)
	if _, err := netip.ParseAddr(name); err == nil || SocketPath(address) != "" {
		return ""
	}
	return name
}

func newHost(name string) *host {
	h := &host{name: name, tried: make(chan struct{}), hurry: make(chan struct{}, 1)}
	h.settled = sync.OnceFunc(func() { close(h.tried) })
	h.state.Store(new(hostState))
	return h
}

// assume gives the name these addresses until a lookup succeeds.
func (h *host) assume(addrs []netip.Addr) {
	h.state.Store(&hostState{Answer: discovery.Answer{Addrs: addrs}})
	h.settled()
}

// addrs returns the name's addresses. It waits only for the very first lookup.
func (h *host) addrs(ctx context.Context) ([]netip.Addr, error) {
	select {
	case <-h.tried:
	case <-ctx.Done():
		return nil, fmt.Errorf("lookup of %s: no answer yet", h.name)
	}
	state := h.state.Load()
	if len(state.Addrs) == 0 {
		return nil, state.err
	}
	return state.Addrs, nil
}

func (h *host) has(addr netip.Addr) bool { return slices.Contains(h.state.Load().Addrs, addr) }

// doubt brings the next lookup forward.
func (h *host) doubt() {
	select {
	case h.hurry <- struct{}{}:
	default:
	}
}

// hosts returns the names of the pool's listed backends.
func (p *poolState) hosts() map[string]*host {
	hosts := map[string]*host{}
	for _, b := range p.roster() {
		if b.host != nil {
			hosts[b.host.name] = b.host
		}
	}
	return hosts
}

// follow looks a name up, at once and then at intervals, until ctx ends.
func (p *Pool) follow(ctx context.Context, h *host, slots chan struct{}) {
	settings := p.settings.Resolve
	query := discovery.Query{Name: h.name, Type: discovery.RecordIP, Resolver: settings.Resolver, Timeout: settings.Timeout}
	for ctx.Err() == nil {
		slots <- struct{}{}
		found, err := query.LookUp(ctx, h.state.Load().Answer)
		<-slots
		p.noteHost(ctx, h, &hostState{found, err})

		soonest := min(hurriedInterval, settings.Interval)
		pause(ctx, soonest, nil)
		if len(found.Addrs) > 0 {
			pause(ctx, settings.Interval-soonest, h.hurry)
		}
	}
}

func pause(ctx context.Context, d time.Duration, cut <-chan struct{}) {
	select {
	case <-time.After(d):
	case <-cut:
	case <-ctx.Done():
	}
}

func (p *Pool) noteHost(ctx context.Context, h *host, next *hostState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	last := h.state.Swap(next)
	h.settled()
	switch {
	case next.err != nil:
		p.discoveryFailures.Add(1)
		if last.err == nil {
			p.log.Warn("lookup failed; keeping any addresses from before", "pool", p.Name(), "name", h.name, "addresses", next.Addrs, "error", next.err)
		}
	case last.err != nil || len(last.Addrs) > 0 && !slices.Equal(last.Addrs, next.Addrs):
		p.log.Info("name resolved", "pool", p.Name(), "name", h.name, "addresses", next.Addrs)
	}
	if last.err != nil {
		p.reportHosts()
	}
}

// reportHosts keeps a finding up while some name fails. It needs p.mu.
func (p *Pool) reportHosts() {
	for _, b := range p.roster() {
		if b.host == nil {
			continue
		}
		if state := b.host.state.Load(); state.err != nil {
			effect := "so it cannot be reached"
			if len(state.Addrs) > 0 {
				effect = "so it stays at the addresses last found, and misses any move"
			}
			p.balancer.Raise(balancer.Finding{Kind: nameFailing, Summary: fmt.Sprintf(
				"The name of %s does not resolve (%.200s), %s. Check the name and the DNS server.", b.Name, state.err, effect)})
			return
		}
	}
	p.balancer.Withdraw(nameFailing)
}
