package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"kwise/balancer"
	"kwise/internal/text"
	"kwise/stats"
)

const renderedFindings = 8

// poolFinding is a finding, and the pools that have it.
type poolFinding struct {
	balancer.Finding
	pools []string
}

// worstFirst lists the findings of all pools. One that several share, such as a
// failed reload, is listed once.
func worstFirst(pools map[string]balancer.Assessment) []poolFinding {
	var all []poolFinding
	places := map[balancer.Finding]int{}
	for _, name := range slices.Sorted(maps.Keys(pools)) {
		for _, f := range pools[name].Findings {
			if _, seen := places[f]; !seen {
				places[f], all = len(all), append(all, poolFinding{Finding: f})
			}
			all[places[f]].pools = append(all[places[f]].pools, name)
		}
	}
	slices.SortStableFunc(all, func(a, b poolFinding) int { return a.Compare(b.Finding) })
	return all
}

// statusName is also for a server of a release that reports no status.
func statusName(s balancer.Status) string { return cmp.Or(string(s), "unknown") }

// notOK names the pools whose status is not ok, the worst first.
func notOK(pools map[string]balancer.Assessment) []string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(pools)), func(name string) bool { return pools[name].Status == balancer.StatusOK })
	slices.SortStableFunc(names, func(a, b string) int { return pools[a].Status.Compare(pools[b].Status) })
	return names
}

// renderStatus prints the findings of all pools, and then each pool's status.
// caveat says why an absence of findings proves little, if it does.
func renderStatus(w io.Writer, pools map[string]balancer.Assessment, caveat string) {
	findings := worstFirst(pools)
	for _, f := range findings[:min(len(findings), renderedFindings)] {
		renderField(w, strings.ToUpper(statusName(f.Severity)), fmt.Sprintf("%s (%s): %s", renderList(f.pools), f.Kind, f.Summary))
	}
	switch more := len(findings) - renderedFindings; {
	case more > 0:
		renderField(w, "", fmt.Sprintf("and %d more, none worse; --json has them all", more))
	case len(findings) > 0:
	case len(notOK(pools)) > 0:
		renderField(w, "UNKNOWN", "An older release of kwise reports no status. Its verdict judges only the hash.")
	case caveat != "":
		renderField(w, "OK", "No problem seen, but "+caveat+".")
	default:
		renderField(w, "OK", "No backend is down, failing, slow or overloaded: nothing to do.")
	}
	if len(pools) < 2 {
		return
	}
	rows := [][]string{{"Pool", "Status", "Findings"}}
	for _, name := range slices.Sorted(maps.Keys(pools)) {
		var kinds []string
		for _, f := range pools[name].Findings {
			kinds = append(kinds, string(f.Kind))
		}
		rows = append(rows, []string{name, statusName(pools[name].Status), strings.Join(slices.Compact(kinds), ", ")})
	}
	fmt.Fprintln(w)
	renderTable(w, "lll", rows)
}

// renderOutcomes prints what became of each backend's attempts, if any ended.
func renderOutcomes(w io.Writer, backends []stats.Backend) {
	if !slices.ContainsFunc(backends, func(b stats.Backend) bool { return b.Attempts > 0 }) {
		return
	}
	hidden := len(backends) - renderedBackends
	if hidden > 0 {
		failing := func(b stats.Backend) uint64 { return 100 * b.Failed / max(b.Attempts, 1) }
		backends = slices.Clone(backends)
		slices.SortStableFunc(backends, func(a, b stats.Backend) int {
			return cmp.Or(cmp.Compare(failing(b), failing(a)), cmp.Compare(b.Latency.P50, a.Latency.P50))
		})
		backends = backends[:renderedBackends]
	}
	rows := [][]string{{"Backend", "Failed", "1-3xx", "4xx", "5xx", "p50", "p99", "Bytes", "Busy"}}
	for _, b := range backends {
		s := b.Statuses
		rows = append(rows, []string{
			b.Name, renderCount(b.Failed), renderCount(s.Upgrade + s.Success + s.Redirect), renderCount(s.ClientError), renderCount(s.ServerError),
			renderSeconds(b.Latency.P50), renderSeconds(b.Latency.P99), renderBytes(b.Bytes), renderSeconds(b.BusySeconds),
		})
	}
	fmt.Fprintln(w)
	renderTable(w, "lrrrrrrrr", rows)
	if hidden > 0 {
		fmt.Fprintf(w, "and %d more, which fail less or are faster\n", hidden)
	}
	fmt.Fprintln(w, "Failed: a 5xx or no answer. p50, p99: the wait for an answer. Busy: time in all.")
}

func renderSeconds(seconds float64) string {
	if seconds <= 0 {
		return "-"
	}
	return text.Latency(seconds)
}

func renderBytes(n uint64) string {
	size, units := float64(n), []string{"B", "kB", "MB", "GB", "TB", "PB", "EB"}
	for ; size >= 999.5; size /= 1000 {
		units = units[1:]
	}
	return fmt.Sprintf("%.3g %s", size, units[0])
}
