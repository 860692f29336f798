// Package discovery turns names into the addresses of backends. It keeps no state
// and runs no schedule: its caller says when to look, and what it had before.
//
// It asks DNS servers itself, since the net package cannot be told to resend
// sooner, to prefer TCP, to pass over a bad record, or to take both address families
// from one name of the search list.
package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// familyGrace is how long one address family is waited for once the other has
// answered. Some servers drop questions for AAAA (RFC 4074, 4.1).
const familyGrace = time.Second

// errNoRecords is a definite answer, unlike any other error.
var errNoRecords = errors.New("no records")

// RecordType selects the records that a Query asks for.
type RecordType string

// The record types. RecordIP is A and AAAA.
const (
	RecordIP   RecordType = "ip"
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

	etc string // holds the system's files in place of /etc
}

// Answer is the result of a lookup, and what the next one needs to know of it.
type Answer struct {
	Targets []Target     // sorted by name
	Addrs   []netip.Addr // sorted, and so IPv4 first; none for SRV

	name    string // of the search list, that the records are for
	trimmed bool   // the server has been seen to leave records out over UDP without saying so
}

// Target is a backend that was found.
type Target struct {
	Name, Address string
	Weight        float64
	ServerName    string // to verify over TLS
	Standby       int    // how many SRV priorities come before its own
}

// LookUp returns the answer to use from now on. With an error, last stands in for
// what could not be found.
func (q Query) LookUp(ctx context.Context, last Answer) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, q.Timeout)
	defer cancel()
	r, err := newResolver(q)
	if err != nil {
		return last, err
	}
	var found Answer
	if q.Type == recordSRV {
		found, err = r.service(ctx, q.Name, last)
	} else {
		found, err = r.host(ctx, q.Name, q.Type, last, true)
		for _, addr := range found.Addrs {
			address := netip.AddrPortFrom(addr, uint16(q.Port)).String()
			found.Targets = append(found.Targets, Target{Name: address, Address: address, Weight: 1, ServerName: strings.TrimSuffix(q.Name, ".")})
		}
	}
	if len(found.Targets) == 0 {
		return last, cmp.Or(err, absent(q.Name))
	}
	slices.SortFunc(found.Targets, func(a, b Target) int { return strings.Compare(a.Name, b.Name) })
	return found, err
}

func absent(name string) error { return fmt.Errorf("%s: %w", name, errNoRecords) }

// host returns a name's addresses, from the hosts file or DNS. Without all, only
// the lowest is sure to be there.
func (r *resolver) host(ctx context.Context, name string, kind RecordType, last Answer, all bool) (Answer, error) {
	listed := slices.DeleteFunc(r.listed(name), func(a netip.Addr) bool {
		return kind == recordA && !a.Is4() || kind == recordAAAA && a.Is4()
	})
	if len(listed) > 0 && !r.dnsFirst {
		return Answer{Addrs: sorted(listed)}, nil
	}
	found, err := Answer{}, absent(name)
	if !r.filesOnly {
		found, err = r.search(ctx, name, last, func(ctx context.Context, name string, last Answer) (Answer, error) {
			return r.addresses(ctx, name, kind, last, all)
		})
	}
	if len(listed) > 0 && found.name == "" {
		return Answer{Addrs: sorted(listed)}, nil
	}
	return found, err
}

// search returns the answer for the first name of the search list that has one.
// It passes over a name that fails, unless last came from that name: what a later
// one says is then about another service.
func (r *resolver) search(ctx context.Context, name string, last Answer, try func(context.Context, string, Answer) (Answer, error)) (Answer, error) {
	var failure error
	names := r.candidates(name)
	for i, candidate := range names {
		deadline, _ := ctx.Deadline()
		before := Answer{}
		if candidate == last.name {
			before = last
		} else if i < len(names)-1 {
			deadline = time.Now().Add(time.Until(deadline) / 2) // a silent domain leaves time for the rest
		}
		ctx, cancel := context.WithDeadline(ctx, deadline)
		found, err := try(ctx, candidate, before)
		cancel()
		switch {
		case found.name != "":
			return found, err
		case errors.Is(err, errNoRecords):
		case candidate == last.name:
			return Answer{}, err
		default:
			failure = cmp.Or(failure, err)
		}
	}
	return Answer{}, cmp.Or(failure, absent(name))
}

// addresses asks for the families of one full name together. One that fails keeps
// the addresses that it has in last, which is an error only if there are any.
func (r *resolver) addresses(ctx context.Context, name string, kind RecordType, last Answer, all bool) (Answer, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		v4 bool
		reply
		err error
	}
	types := map[RecordType][]uint16{RecordIP: {dns.TypeA, dns.TypeAAAA}, recordA: {dns.TypeA}, recordAAAA: {dns.TypeAAAA}}[kind]
	results := make(chan result, len(types))
	for _, t := range types {
		go func() {
			got, err := r.ask(ctx, question{name, t, all, last.trimmed})
			results <- result{t == dns.TypeA, got, err}
		}()
	}

	found, fresh := Answer{name: name, trimmed: last.trimmed}, false
	var failure, stale error
	for range types {
		got := <-results
		found.Addrs, found.trimmed = append(found.Addrs, got.addrs...), found.trimmed || got.trimmed
		if len(got.addrs) > 0 {
			if fresh = true; got.v4 && !all {
				return Answer{name: name, Addrs: sorted(got.addrs)}, nil
			}
			defer time.AfterFunc(familyGrace, cancel).Stop()
		}
		failure = cmp.Or(failure, got.err)
		for _, addr := range last.Addrs {
			if got.err != nil && addr.Is4() == got.v4 {
				found.Addrs, stale = append(found.Addrs, addr), got.err
			}
		}
	}
	if !fresh {
		return Answer{}, cmp.Or(failure, absent(name))
	}
	found.Addrs = sorted(found.Addrs)
	return found, stale
}

func sorted(addrs []netip.Addr) []netip.Addr {
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}
