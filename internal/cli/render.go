package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"kwise/internal/text"
	"kwise/stats"
)

// What a rendered window shows at most, so that it fits a terminal.
const (
	renderedBackends = 32
	renderedHotKeys  = 3
	renderedItems    = 16
	renderedBarCells = 36
	renderedKeyRunes = 40
	renderedColumns  = 79
)

// renderWindow prints a window for people: a bar for each backend, then the
// maximum, the variance, the bounds and the verdict.
func renderWindow(w io.Writer, win stats.Window) {
	state := "open"
	if win.ClosedBy != "" {
		state = "closed by " + string(win.ClosedBy)
	}
	fmt.Fprintf(w, "Window of %s from %s (%s), epoch %d, draw %d\n",
		renderDuration(win.End.Sub(win.Start)), win.Start.UTC().Format("15:04:05 MST"), text.Printable(state), win.Epoch, win.Draw)

	if win.AllRequests() == 0 {
		fmt.Fprintln(w, "No requests in this window.")
		return
	}
	fmt.Fprintf(w, "%s requests, about %s distinct keys", renderCount(win.Requests), renderCount(win.DistinctKeys))
	if win.Keyless > 0 {
		fmt.Fprintf(w, ", %s without a key", renderCount(win.Keyless))
	}
	if win.Pinned > 0 {
		fmt.Fprintf(w, ", and %s pinned requests", renderCount(win.Pinned))
	}
	if win.Unhashed > 0 {
		fmt.Fprintf(w, ", and %s placed without the hash", renderCount(win.Unhashed))
	}
	if win.Sticky > 0 {
		fmt.Fprintf(w, ", and %s that followed their sessions", renderCount(win.Sticky))
	}
	fmt.Fprint(w, "\n\n")

	renderBars(w, win)
	fmt.Fprintln(w)
	if i := slices.IndexFunc(win.Backends, func(b stats.Backend) bool { return b.Name == win.MaxBackend }); i >= 0 {
		top := win.Backends[i]
		renderField(w, "Maximum", fmt.Sprintf("%s hashed to %s, %.2f times its mean of %s",
			renderCount(win.MaxLoad), top.Name, overMean(top), renderCount(top.Expected)))
	}
	renderServedLimit(w, win)
	if win.Requests == 0 && win.Unhashed > 0 {
		renderDiversions(w, win.Diverted)
		renderField(w, "Verdict", win.Summary) // there is no bound to show
		return
	}
	renderField(w, "Variance", fmt.Sprintf("%s observed, %s expected by chance (the spread of the loads)",
		renderCount(win.Variance), renderCount(win.ExpectedVariance)))
	renderDiversions(w, win.Diverted)
	renderHotKeys(w, win)
	renderSpread(w, win.Spread)
	fmt.Fprintln(w)
	renderBounds(w, win)
	fmt.Fprintln(w)
	renderField(w, "Verdict", string(win.Verdict)+": "+win.Summary)
}

func renderBars(w io.Writer, win stats.Window) {
	backends, legend := barsOf(win)
	hidden := len(backends) - renderedBackends
	if hidden > 0 {
		slices.SortStableFunc(backends, func(a, b bar) int { return cmp.Compare(b.overMean(), a.overMean()) })
		backends = backends[:renderedBackends]
	}
	full := 1.0
	for _, b := range backends {
		full = max(full, b.amount, b.limit, b.mean, float64(b.Served))
	}
	if slices.ContainsFunc(backends, func(b bar) bool { return strings.ContainsRune(renderBar(b, full), '░') }) {
		legend += "  ░ also served"
	}
	rows := [][]string{{"Backend", "Hashed", "Served", "/mean", legend}}
	for _, b := range backends {
		rows = append(rows, []string{b.Name, renderCount(b.Hashed), renderCount(b.Served), fmt.Sprintf("%.2f", b.overMean()), renderBar(b, full)})
	}
	renderTable(w, "lrrrl", rows)
	if hidden > 0 {
		fmt.Fprintf(w, "and %d more, each less loaded for its share\n", hidden)
	}
}

// renderBar draws a backend's load, on a scale that ends at full.
func renderBar(b bar, full float64) string {
	cell := func(load float64) int { return int(math.Round(max(load, 0) / full * renderedBarCells)) }
	cells := []rune(strings.Repeat(" ", renderedBarCells+1))
	for i := range cell(float64(b.Served)) {
		cells[i] = '░'
	}
	for i := range cell(b.amount) {
		cells[i] = '█'
	}
	cells[cell(b.mean)] = '┊'
	if b.limit > 0 {
		cells[cell(b.limit)] = '┃'
	}
	return string(cells)
}

// renderBounds prints each bound for one given backend, and for any.
func renderBounds(w io.Writer, win stats.Window) {
	chance := func(p float64) string {
		if p <= 0 || p >= 0.995 { // an older release reports no TailTwice
			return "-"
		}
		return fmt.Sprintf("≤ %.2g%%", 100*max(p, 1e-5))
	}
	limit := func(load float64) string {
		if load >= float64(win.Requests) {
			return "-"
		}
		// Rounded down, so that any load above the figure is above the limit.
		return renderCount(math.Floor(load))
	}
	rows := [][]string{{"Bound (from)", "One: 2×mean", "maximum", "limit", "Any: maximum", "limit"}}
	add := func(name string, b stats.Bound) {
		rows = append(rows, []string{name, chance(b.TailTwice), chance(b.TailOne), limit(b.LimitOne), chance(b.Tail), limit(b.Limit)})
	}
	add("Markov (mean)", win.Bounds.Markov)
	add("Chebyshev (variance)", win.Bounds.Chebyshev)
	if m := win.Bounds.Moment; m != nil {
		add(fmt.Sprintf("Moment %d (powers)", m.Order), *m)
	}
	renderTable(w, "lrrrrr", rows)
	fmt.Fprintf(w, "The chance that one given backend, or any, gets twice its mean or the maximum,\n"+
		"and the load that it passes with chance ≤ %s. At -, the bound cannot say.\n", renderPercent(win.Risk))
}

func renderDiversions(w io.Writer, diverted map[string]uint64) {
	var parts []string
	for _, cause := range slices.Sorted(maps.Keys(diverted)) {
		if n := diverted[cause]; n > 0 {
			parts = append(parts, fmt.Sprintf("%s (%s)", renderCount(n), cause))
		}
	}
	if len(parts) > 0 {
		renderField(w, "Diverted", strings.Join(parts, ", "))
	}
}

func renderHotKeys(w io.Writer, win stats.Window) {
	label := "Hot keys"
	for _, hot := range win.HotKeys[:min(len(win.HotKeys), renderedHotKeys)] {
		name := renderKey(hot.Key, hot.Fingerprint)
		share := float64(hot.Requests) / float64(max(win.Requests, 1))
		fmt.Fprintf(w, "%-10s%s\n", label, text.Printable(fmt.Sprintf("%s on %s, %s of requests", name, hot.Backend, renderPercent(share))))
		label = ""
	}
}

// renderKey names a key by its text, if that is shown.
func renderKey(key, fingerprint string) string {
	switch {
	case key == "":
		return fingerprint
	case utf8.RuneCountInString(key) > renderedKeyRunes:
		return fmt.Sprintf("%.*q…", renderedKeyRunes, key)
	}
	return strconv.Quote(key)
}

// renderField prints a labelled sentence, wrapped under its own first word.
func renderField(w io.Writer, label, sentence string) {
	const indent = 10
	line := fmt.Sprintf("%-*s", indent-1, label)
	for word := range strings.FieldsSeq(text.Printable(sentence)) {
		if n := utf8.RuneCountInString(line); n >= indent && n+1+utf8.RuneCountInString(word) > renderedColumns {
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", indent-1)
		}
		line += " " + word
	}
	fmt.Fprintln(w, line)
}

// renderTable prints rows in columns. align has an l or an r for each column.
func renderTable(w io.Writer, align string, rows [][]string) {
	widths := make([]int, len(align))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(text.Printable(cell)))
		}
	}
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			width := widths[i]
			if align[i] == 'l' {
				width = -width
			}
			fmt.Fprintf(&line, "%*s  ", width, text.Printable(cell))
		}
		fmt.Fprintln(w, strings.TrimRight(line.String(), " "))
	}
}

// overMean is a backend's hashed load as a multiple of its expected load.
func overMean(b stats.Backend) float64 {
	if b.Expected == 0 {
		return 0
	}
	return float64(b.Hashed) / b.Expected
}

// renderCount groups thousands, and keeps a decimal only where it matters.
func renderCount[N int | uint64 | float64](n N) string {
	if f := float64(n); f < 100 && f != math.Trunc(f) {
		return strconv.FormatFloat(f, 'f', 1, 64)
	}
	return text.Thousands(strconv.FormatFloat(float64(n), 'f', 0, 64))
}

func renderPercent(p float64) string {
	return strconv.FormatFloat(100*p, 'g', 3, 64) + "%"
}

func renderDuration(d time.Duration) string {
	switch {
	case d.Abs() < time.Second:
		return d.Round(time.Millisecond).String()
	case d.Abs() < 10*time.Second:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

func renderList(items []string) string { return text.List(items, renderedItems) }
