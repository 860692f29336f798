package discovery

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// maxLookups bounds the SRV targets that are resolved at a time.
const maxLookups = 16

// service returns the targets of SRV records (RFC 2782), each at its lowest
// address. They begin with the best priority that has a target left.
func (r *resolver) service(ctx context.Context, name string, last Answer) (Answer, error) {
	var records []net.SRV
	found, err := r.search(ctx, name, last, func(ctx context.Context, name string, last Answer) (Answer, error) {
		got, err := r.ask(ctx, question{name, dns.TypeSRV, true, last.trimmed})
		if records = got.services; len(records) == 0 {
			return Answer{}, cmp.Or(err, absent(name))
		}
		return Answer{name: name, trimmed: last.trimmed || got.trimmed}, nil
	})
	if err != nil {
		return Answer{}, err
	}
	targets := serviceTargets(records)
	errs := r.locate(ctx, targets, last.Targets)

	// A priority is passed over if its targets have no addresses, or only old
	// ones that DNS now denies. A standby's trouble is no failure until it is needed.
	standby := 0
	for start, end := 0, 0; start < len(targets); start = end {
		var located []Target
		alive := false
		for ; end < len(targets) && targets[end].Standby == targets[start].Standby; end++ {
			if standby == 0 {
				err = cmp.Or(err, errs[end])
			}
			if t := targets[end]; t.Address != "" {
				t.Standby = standby
				located, alive = append(located, t), alive || !errors.Is(errs[end], errNoRecords)
			}
		}
		if alive {
			found.Targets = append(found.Targets, located...)
			standby++
		}
	}
	return found, err
}

// locate gives each target its address. One that does not resolve keeps the one
// that it has in last.
func (r *resolver) locate(ctx context.Context, targets, last []Target) []error {
	before := make(map[string]netip.AddrPort, len(last))
	for _, t := range last {
		before[t.Name], _ = netip.ParseAddrPort(t.Address)
	}
	errs := make([]error, len(targets))
	slots := make(chan struct{}, maxLookups)
	var lookups sync.WaitGroup
	for i := range targets {
		slots <- struct{}{}
		lookups.Go(func() {
			defer func() { <-slots }()
			t := &targets[i]
			old := Answer{name: t.ServerName + "."}
			if address, ok := before[t.Name]; ok {
				old.Addrs, t.Address = []netip.Addr{address.Addr()}, address.String()
			}
			var found Answer
			if found, errs[i] = r.host(ctx, old.name, RecordIP, old, false); len(found.Addrs) > 0 {
				_, port, _ := net.SplitHostPort(t.Name)
				t.Address = net.JoinHostPort(found.Addrs[0].String(), port)
			}
		})
	}
	lookups.Wait()
	return errs
}

// serviceTargets names and weighs records, whatever their order. It sorts them by
// priority, which it leaves in Standby.
func serviceTargets(records []net.SRV) []Target {
	slices.SortFunc(records, func(a, b net.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Weight, a.Weight))
	})
	var found []Target
	seen, unequal := map[string]bool{}, map[int]bool{}
	for _, r := range records {
		host := strings.ToLower(strings.TrimSuffix(r.Target, "."))
		t := Target{Name: net.JoinHostPort(host, strconv.Itoa(int(r.Port))), Weight: float64(max(r.Weight, 1)), ServerName: host, Standby: int(r.Priority)}
		if seen[t.Name] {
			continue
		}
		if n := len(found); n > 0 && found[n-1].Standby == t.Standby && found[n-1].Weight != t.Weight {
			unequal[t.Standby] = true
		}
		seen[t.Name], found = true, append(found, t)
	}
	// Cluster DNS gives each of n targets 100/n, which says only that they are equal.
	for i := range found {
		if !unequal[found[i].Standby] {
			found[i].Weight = 1
		}
	}
	return found
}
