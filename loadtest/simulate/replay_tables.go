package simulate

import "fmt"

// rows returns a row of figures for each policy.
func (r *Replay) rows(figures func(Policy) []string) (rows [][]string) {
	limited := fmt.Sprint("max_imbalance: ", r.MaxImbalance.Setting)
	if r.MaxImbalance.WithLoadFactor != 0 {
		limited += " and max_load_factor"
	}
	names := []string{"plain hashing", fmt.Sprintf("a reseed, %v candidates", r.Reseed.Setting), fmt.Sprint("max_load_factor: ", r.MaxLoadFactor.Setting), limited}
	for i, p := range r.policies() {
		rows = append(rows, append([]string{names[i]}, figures(*p)...))
	}
	return rows
}

func (r *Replay) table() table {
	pace := "with " + commas(r.Clients) + " in flight"
	if r.Latency > 0 {
		pace = fmt.Sprintf("of %s each, with up to %s in flight", length(r.Latency), commas(r.Clients))
	}
	caches := "without a limit"
	if r.CacheKeys > 0 {
		caches = "of its " + plural(uint64(r.CacheKeys), "latest key")
	}
	return table{
		Title: "Served load, with the traffic replayed in order", Labels: 1,
		Header: []string{"setting", "peak ratio", "at worst", "extra misses", "all misses"},
		Rows: r.rows(func(p Policy) []string {
			return []string{ratio(p.PeakRatio.Mean), ratio(p.PeakRatio.Max), percent(p.ExtraMisses.Mean), percent(p.Misses.Mean)}
		}),
		Caption: []string{
			fmt.Sprintf("%s %s, through %s, averaged over %s.", plural(r.Requests, "request"), pace, plural(uint64(r.Replicas), "replica"), plural(uint64(r.Seeds), "seed")),
			"Peak ratio is the fullest backend's load over its share. The reseed comes halfway, and its ratio counts from there.",
			"An extra miss is a key's first request on a further backend, and is shown as a share of all requests.",
			"For all misses, each backend has a cache " + caches + ", which starts empty.",
		},
	}
}

func (r *Replay) rateTable(t *Timing) table {
	window := length(t.BusiestWindow.Seconds)
	return table{
		Title: "Requests a second at the fullest backend", Labels: 1,
		Header: []string{"setting", "over " + window, "at worst", "in one second", "peak ratio"},
		Rows: r.rows(func(p Policy) []string {
			inSecond := "-"
			if p.SecondRate != nil {
				inSecond = perSecond(p.SecondRate.Mean)
			}
			return []string{perSecond(p.WindowRate.Mean), perSecond(p.WindowRate.Max), inSecond, ratio(p.WindowRatio.Mean)}
		}),
		Caption: []string{
			"Each rate is the highest of any backend at any time, averaged over the seeds. At worst is under the worst seed.",
			"This peak ratio is that of the busiest " + window + ".",
		},
	}
}
