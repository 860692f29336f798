package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"kwise/balancer"
	"kwise/proxy"
	"kwise/stats"
)

// Fleet is the admin servers of replicas that share a secret. They know nothing
// of each other: whatever they do together, the caller does for them.
type Fleet []*Client

// FleetStats is the report on a fleet.
type FleetStats struct {
	Pools    map[string]FleetPool `json:"pools"`
	Replicas []Replica            `json:"replicas"`
}

// FleetPool is the report on one pool of a fleet. Its status is empty if every
// replica is of a release that reports none.
type FleetPool struct {
	balancer.Assessment
	stats.Fleet
}

// kindReplica is the finding that a fleet's report leaves a replica out.
const kindReplica balancer.Kind = "replica"

// Replica is one address of a fleet. It has either an Error or the rest.
type Replica struct {
	Address string `json:"address"`
	Error   string `json:"error,omitempty"`
	Version string `json:"version,omitempty"`

	// ClockOffset is the least by which its clock can be ahead of the caller's,
	// in seconds: 0 unless the difference shows beyond the request's own time.
	ClockOffset float64 `json:"clock_offset_seconds"`

	// NoStatus marks a release that reports no findings, failures or latency.
	NoStatus bool `json:"no_status,omitempty"`
}

// Stats merges the replicas' windows, for one pool or for all if pool is empty.
// Replicas that fail or disagree are named in the result, and are an error only
// if there is nothing left to report.
func (f Fleet) Stats(ctx context.Context, pool string) (FleetStats, error) {
	replies := askAll(f, func(_ int, c *Client) (tallies, error) {
		return call[tallies](ctx, c, http.MethodGet, "tallies", url.Values{"pool": {pool}})
	})
	result := FleetStats{Pools: map[string]FleetPool{}}
	if err := distinct(f, func(i int) string { return replies[i].value.Instance }); err != nil {
		return result, err
	}

	byPool := map[string][]stats.Replica{}
	for i, r := range replies {
		replica := Replica{Address: f[i].address}
		if r.err != nil {
			replica.Error = reason(r.err)
		} else {
			replica.Version, replica.ClockOffset = r.value.Version, r.offset(r.value.Time).Seconds()
			replica.NoStatus = r.value.Opinions == nil
			for name, windows := range r.value.Pools {
				routing := maps.Clone(r.value.Routing[name])
				delete(routing, proxy.RoutingAddresses) // loads add up by name whatever they are
				if len(windows) > 0 {
					windows[len(windows)-1].Routing = routing
				}
				byPool[name] = append(byPool[name], stats.Replica{Name: replica.Address, Tallies: windows})
			}
		}
		result.Replicas = append(result.Replicas, replica)
	}
	if len(byPool) == 0 {
		return result, errors.Join(errors.New("no replica gave a report"), failures(replies))
	}

	for name, replicas := range byPool {
		merged, err := stats.Merge(replicas)
		if err != nil {
			return result, fmt.Errorf("pool %s: %w", name, err)
		}
		opinions := map[string]balancer.Opinion{}
		addresses := map[string]string{}
		for i, r := range replies {
			if opinion, has := r.value.Opinions[name]; has && r.err == nil {
				opinions[f[i].address] = opinion
			}
			addresses[f[i].address] = r.value.Routing[name][proxy.RoutingAddresses]
			if _, has := r.value.Pools[name]; r.err == nil && !has {
				merged.Disagreements = append(merged.Disagreements,
					stats.Disagreement{Replica: f[i].address, On: "pool", Detail: "it has no pool of this name"})
			}
		}
		assessment := balancer.AssessFleet(merged, opinions)
		if odd := append(leftOut(result.Replicas, merged), otherAddresses(merged.Replicas, addresses)...); len(odd) > 0 {
			assessment = balancer.NewAssessment(append(assessment.Findings, odd...)...)
		}
		result.Pools[name] = FleetPool{assessment, merged}
	}
	return result, nil
}

// leftOut makes a finding of each replica whose traffic a merged report lacks.
func leftOut(replicas []Replica, merged stats.Fleet) (findings []balancer.Finding) {
	add := func(format string, args ...any) {
		findings = append(findings, balancer.Finding{Kind: kindReplica, Severity: balancer.StatusWarning, Summary: fmt.Sprintf(format, args...)})
	}
	for _, r := range replicas {
		if r.Error != "" {
			add("Replica %s gave no report, so its state is unknown. Check that it runs.", r.Address)
		}
	}
	for _, d := range merged.Disagreements {
		add("Replica %s is left out of the figures, as it disagrees on %s: %s.", d.Replica, d.On, d.Detail)
	}
	return findings
}

// otherAddresses has a finding if the merged replicas give the same backend names
// other addresses. digests is by replica.
func otherAddresses(merged []string, digests map[string]string) []balancer.Finding {
	known := slices.DeleteFunc(slices.Clone(merged), func(replica string) bool { return digests[replica] == "" })
	other := slices.IndexFunc(known, func(replica string) bool { return digests[replica] != digests[known[0]] })
	if other < 0 {
		return nil
	}
	return []balancer.Finding{{Kind: kindReplica, Severity: balancer.StatusWarning, Summary: fmt.Sprintf(
		"Replicas %s and %s give a backend different addresses. Unless both lead to one server, its keys go to two: give them the same config.",
		known[0], known[other])}}
}

// reply is one replica's answer, and when the caller waited for it.
type reply[T any] struct {
	value          T
	err            error
	sent, received time.Time
}

// offset is how far a replica's reading of its clock lies outside the request.
func (r reply[T]) offset(reading time.Time) time.Duration {
	return (min(reading.Sub(r.sent), 0) + max(reading.Sub(r.received), 0)).Round(time.Millisecond)
}

// askAll asks every replica at once.
func askAll[T any](f Fleet, ask func(i int, c *Client) (T, error)) []reply[T] {
	replies := make([]reply[T], len(f))
	var wg sync.WaitGroup
	for i, c := range f {
		wg.Go(func() {
			r := &replies[i]
			r.sent = time.Now()
			r.value, r.err = ask(i, c)
			r.received = time.Now()
		})
	}
	wg.Wait()
	return replies
}

func failures[T any](replies []reply[T]) error {
	var errs []error
	for _, r := range replies {
		errs = append(errs, r.err)
	}
	return errors.Join(errs...)
}

// reason is a client's error without the address that it starts with.
func reason(err error) string {
	if inner := errors.Unwrap(err); inner != nil {
		err = inner
	}
	return err.Error()
}

// distinct refuses two addresses of one process, whose traffic would count twice.
func distinct(f Fleet, instance func(i int) string) error {
	seen := map[string]string{}
	for i, c := range f {
		if other, ok := seen[instance(i)]; ok && instance(i) != "" {
			return fmt.Errorf("%s and %s lead to the same process: name each replica once", other, c.address)
		}
		seen[instance(i)] = c.address
	}
	return nil
}
