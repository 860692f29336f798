// Package discovery turns a DNS name into the addresses of backends. It keeps no
// state and runs no schedule: its caller says when to look, and what it had before.
package discovery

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

// RecordType selects the records that a Query asks for.
type RecordType string

const (
	recordIP   RecordType = "ip" // A and AAAA
	recordA    RecordType = "a"
	recordAAAA RecordType = "aaaa"
	recordSRV  RecordType = "srv"
)

// Query says what to look up, and where.
type Query struct {
	Name     string
	Type     RecordType
	Port     int    // unless the records have one
	Resolver string // ip:port, or empty for the system's
	Timeout  time.Duration
}

// Target is a backend that was found.
type Target struct {
	Name, Address string
	Weight        float64
	ServerName    string // to verify over TLS
}

// LookUp returns the backends to use, sorted by name. With an error, those of
// last stand in for the ones that could not be found.
func (q Query) LookUp(ctx context.Context, last []Target) ([]Target, error) {
	ctx, cancel := context.WithTimeout(ctx, q.Timeout)
	defer cancel()
	// Without StrictErrors, a failure for one search domain passes for absence.
	resolver := &net.Resolver{PreferGo: true, StrictErrors: true}
	if q.Resolver != "" {
		resolver.Dial = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, q.Resolver)
		}
	}

	var found []Target
	var err error
	if q.Type == recordSRV {
		found, err = lookUpService(ctx, resolver, q.Name, last)
	} else {
		var addrs []netip.Addr
		addrs, err = lookUpAddrs(ctx, resolver, q.Name, q.Type)
		for _, addr := range addrs {
			address := netip.AddrPortFrom(addr, uint16(q.Port)).String()
			found = append(found, Target{address, address, 1, strings.TrimSuffix(q.Name, ".")})
		}
	}
	// The resolver names the system's server even when it has asked ours.
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && q.Resolver != "" {
		err = fmt.Errorf("lookup %s on %s: %s", dnsErr.Name, q.Resolver, dnsErr.Err)
	}
	if len(found) == 0 {
		return last, cmp.Or(err, errNoRecords)
	}
	slices.SortFunc(found, func(a, b Target) int { return strings.Compare(a.Name, b.Name) })
	return found, err
}

// lookUpAddrs returns a name's addresses, sorted. A failure for one family fails
// both, or half the backends would seem to have gone.
func lookUpAddrs(ctx context.Context, resolver *net.Resolver, name string, kind RecordType) ([]netip.Addr, error) {
	networks := map[RecordType][]string{recordIP: {"ip4", "ip6"}, recordA: {"ip4"}, recordAAAA: {"ip6"}}[kind]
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
func lookUpService(ctx context.Context, resolver *net.Resolver, name string, last []Target) ([]Target, error) {
	_, records, err := resolver.LookupSRV(ctx, "", "", name)
	if err != nil {
		return nil, err
	}
	found := serviceTargets(records)
	errs := make([]error, len(found))
	slots := make(chan struct{}, maxLookups)
	var lookups sync.WaitGroup
	for i := range found {
		slots <- struct{}{}
		lookups.Go(func() {
			defer func() { <-slots }()
			e := &found[i]
			var addrs []netip.Addr
			if addrs, errs[i] = lookUpAddrs(ctx, resolver, e.ServerName+".", recordIP); errs[i] == nil {
				_, port, _ := net.SplitHostPort(e.Name)
				e.Address = net.JoinHostPort(addrs[0].String(), port)
			} else if j := slices.IndexFunc(last, func(old Target) bool { return old.Name == e.Name }); j >= 0 {
				e.Address = last[j].Address
			}
		})
	}
	lookups.Wait()
	return slices.DeleteFunc(found, func(e Target) bool { return e.Address == "" }), cmp.Or(errs...)
}

// serviceTargets names and weighs records, whatever their order.
func serviceTargets(records []*net.SRV) []Target {
	records = slices.DeleteFunc(records, func(r *net.SRV) bool { return r.Target == "." || r.Port == 0 })
	slices.SortFunc(records, func(a, b *net.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Weight, a.Weight))
	})
	var found []Target
	seen := map[string]bool{}
	for _, r := range records {
		host := strings.ToLower(strings.TrimSuffix(r.Target, "."))
		name := net.JoinHostPort(host, strconv.Itoa(int(r.Port)))
		if r.Priority == records[0].Priority && !seen[name] {
			seen[name] = true
			found = append(found, Target{Name: name, Weight: float64(max(r.Weight, 1)), ServerName: host})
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
