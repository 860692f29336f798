package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// maxLookups bounds the SRV targets that are resolved at a time.
const maxLookups = 16

var errNoRecords = errors.New("no records")

// discover looks the backends up again, and installs a changed answer.
func (p *pool) discover(ctx context.Context) {
	p.server.control.Lock()
	last := p.discovered
	p.server.control.Unlock()
	found, err := p.lookUp(ctx, last)

	p.server.control.Lock()
	defer p.server.control.Unlock()
	if ctx.Err() != nil {
		return
	}
	if !slices.Equal(found, p.discovered) {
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
func (p *pool) noteLookup(found []endpoint, err error) {
	log := p.server.log.With("pool", p.Balancer.Name, "name", p.Discovery.Name, "backends", len(found))
	wasFailing := p.counters.discoveryFailing.Swap(err != nil)
	switch {
	case err != nil:
		p.counters.discoveryFailures.Add(1)
		if !wasFailing {
			log.Warn("discovery failed; keeping the last good backends", "error", err)
		}
	case p.Discovery.Name != "" && (wasFailing || !slices.Equal(found, p.discovered)):
		log.Info("backends discovered")
	}
	p.discovered, p.lookedUpAt = found, time.Now()
}

// lookUp returns the backends to use, sorted by name. With an error, those of
// last stand in for the ones that could not be found.
func (p *pool) lookUp(ctx context.Context, last []endpoint) ([]endpoint, error) {
	d := p.Discovery
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	// Without StrictErrors, a failure for one search domain passes for absence.
	resolver := &net.Resolver{PreferGo: true, StrictErrors: true}
	if d.Resolver != "" {
		resolver.Dial = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, d.Resolver)
		}
	}

	var found []endpoint
	var err error
	if d.Type == RecordSRV {
		found, err = lookUpService(ctx, resolver, d.Name, last)
	} else {
		var addrs []netip.Addr
		addrs, err = lookUpAddrs(ctx, resolver, d.Name, d.Type)
		for _, addr := range addrs {
			address := netip.AddrPortFrom(addr, uint16(d.Port)).String()
			found = append(found, endpoint{Backend{Name: address, Address: address, Weight: 1}, strings.TrimSuffix(d.Name, ".")})
		}
	}
	// The resolver names the system's server even when it has asked ours.
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && d.Resolver != "" {
		err = fmt.Errorf("lookup %s on %s: %s", dnsErr.Name, d.Resolver, dnsErr.Err)
	}
	switch {
	case len(found) == 0:
		return last, cmp.Or(err, errNoRecords)
	case len(found)+len(p.Backends) > maxBackends:
		return last, fmt.Errorf("%d backends found, and a pool holds at most %d", len(found), maxBackends)
	}
	slices.SortFunc(found, func(a, b endpoint) int { return strings.Compare(a.Name, b.Name) })
	return found, err
}

// lookUpAddrs returns a name's addresses, sorted. A failure for one family fails
// both, or half the backends would seem to have gone.
func lookUpAddrs(ctx context.Context, resolver *net.Resolver, name string, kind RecordType) ([]netip.Addr, error) {
	networks := map[RecordType][]string{RecordIP: {"ip4", "ip6"}, RecordA: {"ip4"}, RecordAAAA: {"ip6"}}[kind]
	var all []netip.Addr
	for _, network := range networks {
		addrs, err := resolver.LookupNetIP(ctx, network, name)
		if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && !dnsErr.IsNotFound {
			return nil, err
		}
		for _, addr := range addrs {
			all = append(all, addr.Unmap())
		}
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s: %w", name, errNoRecords)
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return slices.Compact(all), nil
}

// lookUpService returns the targets of the best priority (RFC 2782), each at its
// lowest address. One that does not resolve keeps the address it has in last.
func lookUpService(ctx context.Context, resolver *net.Resolver, name string, last []endpoint) ([]endpoint, error) {
	_, records, err := resolver.LookupSRV(ctx, "", "", name)
	if err != nil {
		return nil, err
	}
	found := serviceEndpoints(records)
	errs := make([]error, len(found))
	slots := make(chan struct{}, maxLookups)
	var lookups sync.WaitGroup
	for i := range found {
		slots <- struct{}{}
		lookups.Go(func() {
			defer func() { <-slots }()
			e := &found[i]
			var addrs []netip.Addr
			if addrs, errs[i] = lookUpAddrs(ctx, resolver, e.serverName+".", RecordIP); errs[i] == nil {
				_, port, _ := net.SplitHostPort(e.Name)
				e.Address = net.JoinHostPort(addrs[0].String(), port)
			} else if j := slices.IndexFunc(last, func(old endpoint) bool { return old.Name == e.Name }); j >= 0 {
				e.Address = last[j].Address
			}
		})
	}
	lookups.Wait()
	return slices.DeleteFunc(found, func(e endpoint) bool { return e.Address == "" }), cmp.Or(errs...)
}

// serviceEndpoints names and weighs records, whatever their order.
func serviceEndpoints(records []*net.SRV) []endpoint {
	records = slices.DeleteFunc(records, func(r *net.SRV) bool { return r.Target == "." || r.Port == 0 })
	slices.SortFunc(records, func(a, b *net.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Weight, a.Weight))
	})
	var found []endpoint
	seen := map[string]bool{}
	for _, r := range records {
		host := strings.ToLower(strings.TrimSuffix(r.Target, "."))
		name := net.JoinHostPort(host, strconv.Itoa(int(r.Port)))
		if r.Priority == records[0].Priority && !seen[name] {
			seen[name] = true
			found = append(found, endpoint{Backend{Name: name, Weight: float64(max(r.Weight, 1))}, host})
		}
	}
	// Cluster DNS gives each of n targets 100/n, which says only that they are equal.
	if len(found) > 0 && found[0].Weight == found[len(found)-1].Weight {
		for i := range found {
			found[i].Weight = 1
		}
	}
	return found
}
