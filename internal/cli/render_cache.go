package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"kwise/stats"
)

// renderCache prints the hit rates of a pool and its backends, if any is a cache.
func renderCache(w io.Writer, win stats.Window) {
	caches := slices.DeleteFunc(slices.Clone(win.Backends), func(b stats.Backend) bool { return b.Cache == stats.Cache{} })
	if len(caches) == 0 {
		return
	}
	hidden := len(caches) - renderedBackends
	if hidden > 0 {
		rate := func(b stats.Backend) float64 {
			rate, _ := b.Cache.HitRate()
			return rate
		}
		slices.SortStableFunc(caches, func(a, b stats.Backend) int { return cmp.Compare(rate(a), rate(b)) })
		caches = caches[:renderedBackends]
	}
	rows := [][]string{{"Cache", "Hit rate", "Hits", "Misses", "Passes"}}
	for _, b := range caches {
		rows = append(rows, cacheRow(b.Name, b.Cache))
	}
	fmt.Fprintln(w)
	renderTable(w, "lrrrr", append(rows, cacheRow("Whole pool", win.Cache)))
	if hidden > 0 {
		fmt.Fprintf(w, "The pool has %d more, whose hit rates are no lower.\n", hidden)
	}
	fmt.Fprintln(w, "Hit rate: hits over hits and misses. Passes: requests that were not looked up.")
}

func cacheRow(name string, c stats.Cache) []string {
	shown := "-"
	if rate, ok := c.HitRate(); ok {
		shown = fmt.Sprintf("%.1f%%", 100*rate)
	}
	return []string{name, shown, renderCount(c.Hits), renderCount(c.Misses), renderCount(c.Passes)}
}
