package simulate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"kwise/internal/text"
)

// maxGroups bounds the rows that one result has in the capacity table.
const maxGroups = 32

// table is a part of the report as text and HTML both show it. Its first Labels
// columns hold words, and the others figures.
type table struct {
	Title   string
	Labels  int
	Header  []string
	Rows    [][]string
	Caption []string // a line each
}

// fact is one line of the report's heading.
type fact struct{ Name, Value string }

func (r *Report) facts() []fact {
	traffic := fmt.Sprintf("%s: %s, %s", text.Printable(r.Source), plural(r.Requests, "request"), plural(r.DistinctKeys, "distinct key"))
	if r.Keyless > 0 {
		traffic += fmt.Sprintf(", %s keyless", commas(r.Keyless))
	}
	facts := []fact{{"Traffic", strings.TrimPrefix(traffic, ": ")}}
	if r.Trace != nil {
		facts = append(facts, fact{"Read as", text.Printable(r.Trace.Reading())})
	}
	if r.Timing != nil {
		facts = append(facts, r.Timing.facts()...)
	}
	for i, result := range r.Results {
		pool := fact{"Pool", result.describePool()}
		if r.Move != nil {
			pool.Name = r.label(i)
			pool.Name = strings.ToUpper(pool.Name[:1]) + pool.Name[1:]
			pool.Value += ", " + result.describeFamily()
		}
		if !slices.Contains(facts, pool) {
			facts = append(facts, pool)
		}
	}
	if first := r.Results[0]; first.Hashed > 0 {
		facts = append(facts, fact{"Skew", fmt.Sprintf("F2 = %s, %s times that of distinct keys; the busiest key makes %s of hashed requests",
			whole(first.F2), ratio(first.F2/float64(first.Hashed)), percent(first.FInf/float64(first.Hashed)))})
	}
	return append(facts, fact{"Seeds", commas(r.Seeds)})
}

func (r Result) describePool() string {
	s := fmt.Sprintf("%s, %s placement, risk %v", plural(uint64(len(r.Backends)), "backend"), r.Placement, r.Risk)
	if r.Config != "" {
		s = text.Printable(r.Pool+" in "+r.Config) + ": " + s
	}
	return s
}

func (r Result) describeFamily() string { return fmt.Sprintf("%s (%d-wise)", r.Family, r.Independence) }

// label names a result in tables and plots.
func (r *Report) label(i int) string {
	if r.Move != nil {
		return [...]string{"before", "after"}[i]
	}
	return r.Results[i].describeFamily()
}

func (r *Report) labelHeader() string {
	if r.Move != nil {
		return "config"
	}
	return "family"
}

func (r *Report) tables() []table {
	return []table{r.maximumTable(), r.boundsTable(), r.capacityTable()}
}

// leadTables returns those that come before the others, and before any plot.
func (r *Report) leadTables() (tables []table) {
	if r.Move != nil {
		tables = append(tables, r.Move.table())
	}
	if r.Replay != nil {
		tables = append(tables, r.Replay.table())
	}
	if r.Replay != nil && r.Timing != nil {
		tables = append(tables, r.Replay.rateTable(r.Timing))
	}
	return tables
}

func (m *Move) table() table {
	t := table{
		Title: "What would move", Labels: 1, Header: []string{"share of", "mean", "lowest", "p95", "highest"},
		Caption: []string{"The change of shares alone requires " + percent(m.Least) + " of hashed keys to move."},
	}
	row := func(name string, s Spread) []string {
		return []string{name, percent(s.Mean), percent(s.Min), percent(s.P95), percent(s.Max)}
	}
	t.Rows = [][]string{row("keys", m.Keys), row("requests", m.Requests)}
	if len(m.ReseededBy) > 0 {
		t.Caption = append(t.Caption, "The pools differ in "+strings.Join(m.ReseededBy, " and ")+", so the change is also a reseed.")
	}
	return t
}

func (r *Report) maximumTable() table {
	t := table{
		Title: "Maximum load", Labels: 1,
		Header: []string{r.labelHeader(), "mean", "p50", "p95", "p99", "highest", "peak ratio", "variance ratio"},
		Caption: []string{
			"Peak ratio is the fullest backend's load over its expected load, averaged over seeds.",
			"Variance ratio is the observed variance over the predicted one, and tends to 1.",
		},
	}
	for i, result := range r.Results {
		m, variance := result.MaxLoad, "-"
		if result.ExpectedVariance > 0 {
			variance = ratio(result.Variance / result.ExpectedVariance)
		}
		t.Rows = append(t.Rows, []string{
			r.label(i), whole(m.Mean), whole(m.P50), whole(m.P95), whole(m.P99), whole(m.Max), ratio(result.PeakRatio.Mean), variance,
		})
	}
	return t
}

func (r *Report) boundsTable() table {
	t := table{
		Title: "Limits, and the share of seeds that broke them", Labels: 1,
		Header: []string{r.labelHeader(), "Markov", "Chebyshev", "moment", "classroom"},
		Caption: []string{
			"A true bound is broken by at most the risk. A vacuous one allows every request.",
			"The classroom limit is Chebyshev's with n for F2: it holds only if no key repeats.",
		},
	}
	cell := func(b *Bound) string {
		switch {
		case b == nil:
			return "needs 4-wise"
		case b.Vacuous && b.Broken == 0:
			return "vacuous"
		}
		return fmt.Sprintf("%s (%s)", whole(math.Floor(b.Limit)), percent(float64(b.Broken)/float64(r.Seeds)))
	}
	weighted := false
	for i, result := range r.Results {
		b := result.Bounds
		t.Rows = append(t.Rows, []string{r.label(i), cell(&b.Markov), cell(&b.Chebyshev), cell(b.Moment), cell(&b.Classroom)})
		weighted = weighted || slices.ContainsFunc(result.Backends, func(b Backend) bool { return b.Share != result.Backends[0].Share })
	}
	if weighted {
		t.Caption = append(t.Caption, "The limits shown are the largest backend's; each backend is held to its own.")
	}
	return t
}

func (r *Report) capacityTable() table {
	t := table{
		Title: "Capacity that each backend needs under plain hashing", Labels: 2,
		Header: []string{r.labelHeader(), "backends", "expected", "simulated", "guaranteed"},
		Caption: []string{
			"In requests, pinned ones included. The chance that any backend needs more is at most the risk.",
			"Simulated is what the seeds needed. Guaranteed is the lowest limit, which needs no seeds.",
		},
	}
	cut := false
	for i, result := range r.Results {
		groups := result.groups()
		cut = cut || len(groups) > maxGroups
		for _, g := range groups[:min(len(groups), maxGroups)] {
			expected := g.Expected + float64(g.Pinned)
			capacity := func(c *uint64) string {
				switch {
				case c == nil:
					return "-"
				case expected == 0:
					return commas(*c)
				}
				return fmt.Sprintf("%s (%sx)", commas(*c), ratio(float64(*c)/expected))
			}
			name := text.Printable(g.Name)
			if g.size > 1 && len(groups) == 1 {
				name = "all " + commas(g.size)
			} else if g.size > 1 {
				name += " and " + commas(g.size-1) + " alike"
			}
			t.Rows = append(t.Rows, []string{r.label(i), name, whole(expected), capacity(g.SimulatedCapacity), capacity(&g.GuaranteedCapacity)})
		}
	}
	if cut {
		t.Caption = append(t.Caption, fmt.Sprintf("Only the %d largest sizes are shown; the JSON report has every backend.", maxGroups))
	}
	return t
}

// group is the first of size backends that have the same needs.
type group struct {
	Backend
	size int
}

// groups returns the largest backends first.
func (r Result) groups() []group {
	var groups []group
	for _, b := range r.Backends {
		i := slices.IndexFunc(groups, func(g group) bool { return g.Share == b.Share && g.Pinned == b.Pinned })
		if i < 0 {
			i, groups = len(groups), append(groups, group{Backend: b})
		}
		groups[i].size++
	}
	slices.SortStableFunc(groups, func(a, b group) int { return cmp.Compare(b.GuaranteedCapacity, a.GuaranteedCapacity) })
	return groups
}

// commas writes a number that is not negative in groups of three digits.
func commas[T int | uint64](n T) string { return text.Thousands(strconv.FormatUint(uint64(n), 10)) }

func plural(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return commas(n) + " " + noun
}

func whole(x float64) string { return commas(uint64(math.Round(x))) }
func ratio(x float64) string { return strconv.FormatFloat(x, 'f', 2, 64) }

// percent never rounds a share to none or to all.
func percent(share float64) string {
	switch p := 100 * share; {
	case p < 1e-9:
		return "0%"
	case p < 0.01:
		return "<0.01%"
	case p < 1:
		return fmt.Sprintf("%.2f%%", p)
	case p > 100-1e-9:
		return "100%"
	case p > 99.9:
		return ">99.9%"
	default:
		return fmt.Sprintf("%.1f%%", p)
	}
}
