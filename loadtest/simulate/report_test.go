package simulate

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"kwise/balancer"
	"kwise/internal/testkit"
)

func render(t *testing.T, r *Report) (text, page, data string) {
	t.Helper()
	var plain, markup strings.Builder
	if err := r.WriteText(&plain); err != nil {
		t.Fatal(err)
	}
	if err := r.WriteHTML(&markup); err != nil {
		t.Fatal(err)
	}
	encoded, err := json.Marshal(r)
	if err != nil {
		t.Fatal(err)
	}
	return plain.String(), markup.String(), string(encoded)
}

func TestReport_ShowsItsFiguresAndNoKey(t *testing.T) {
	report := run(t, testkit.Zipf(1, 20_000, 300, 0.8), Options{Pools: []Pool{equal(8)}, Seeds: 200})
	r := report.Results[0]
	text, page, data := render(t, report)
	for _, want := range []string{
		"20,000 requests", "polynomial (8-wise)", "vacuous", whole(r.MaxLoad.P99),
		commas(uint64(r.Bounds.Classroom.Limit)) + " (" + percent(float64(r.Bounds.Classroom.Broken)/200) + ")",
		commas(*r.Backends[0].SimulatedCapacity) + " (", commas(r.Backends[0].GuaranteedCapacity) + " (",
	} {
		if !strings.Contains(text, want) || !strings.Contains(page, want) {
			t.Errorf("%q is missing from the page, or from:\n%s", want, text)
		}
	}
	if strings.Contains(text+page+data, "key-1") {
		t.Error("a report shows a key")
	}

	filled := 0
	for _, bin := range r.Histogram {
		from, _ := slices.BinarySearch(r.maxima, float64(bin.From))
		to, _ := slices.BinarySearch(r.maxima, float64(bin.To+1))
		if bin.Seeds != to-from {
			t.Errorf("bin %+v, want %d seeds", bin, to-from)
		}
		filled += min(bin.Seeds, 1)
	}
	if bars := strings.Count(page, "<rect"); bars != filled || len(r.Histogram) > maxBins {
		t.Errorf("%d bars for %d filled bins of %d", bars, filled, len(r.Histogram))
	}
}

func TestReport_KeepsUsersTextAsText(t *testing.T) {
	const markup = `"><script>alert(1)</script><img src=x>`
	pool := weighted(1, 2)
	pool.Config, pool.Options.Name, pool.Options.Backends[0].Name = markup+"\x1b[2J", markup, markup
	report := run(t, testkit.Zipf(1, 100, 50, 1), Options{Pools: []Pool{pool, pool}, Compare: true, Seeds: 20, Source: markup + "\x1b[2J"})
	report.Notes = append(report.Notes, markup+"\x1b[2J")
	text, page, _ := render(t, report)
	if strings.Contains(text, "\x1b") {
		t.Errorf("an escape sequence reached the terminal: %q", text)
	}

	root, err := html.Parse(strings.NewReader(page))
	if err != nil {
		t.Fatal(err)
	}
	shown := 0
	for node := range root.Descendants() {
		if node.Type == html.TextNode {
			shown += strings.Count(node.Data, markup)
		}
		loads := slices.ContainsFunc(node.Attr, func(a html.Attribute) bool { return a.Key == "src" || a.Key == "href" })
		if node.Type == html.ElementNode && (node.Data == "script" || loads) {
			t.Errorf("the page has <%s %v>", node.Data, node.Attr)
		}
	}
	if want := strings.Count(text, markup); shown != want || shown == 0 {
		t.Errorf("the page shows the markup as text %d times, want %d", shown, want)
	}
}

func TestReport_SurvivesDegenerateRuns(t *testing.T) {
	pinned := equal(2)
	pinned.Options.Pins = []balancer.Pin{{Key: "k", Backend: "b0"}}
	var sizes []float64
	for i := range 2 * maxGroups {
		sizes = append(sizes, float64(i+1))
	}
	for name, c := range map[string]struct {
		pool Pool
		key  string
		want string
	}{
		"one backend":     {equal(1), "k", "1 backend,"},
		"all pinned":      {pinned, "k", "3 (1.00x)"},
		"all keyless":     {equal(2), "", "3 keyless"},
		"extreme weights": {weighted(0.001, 1e6), "k", "the largest backend's"},
		"many sizes":      {weighted(sizes...), "k", "Only the 32 largest"},
	} {
		for _, seeds := range []int{1, 20} {
			text, page, _ := render(t, run(t, repeated(c.key, 3), Options{Pools: []Pool{c.pool, c.pool}, Compare: true, Seeds: seeds}))
			if all := text + page; !strings.Contains(text, c.want) || strings.Contains(all, "NaN") || strings.Contains(all, "Inf") {
				t.Errorf("%s, %d seeds: want %q and finite figures in\n%s", name, seeds, c.want, all)
			}
		}
	}
}

func TestPercent_NeverRoundsToNoneOrAll(t *testing.T) {
	for share, want := range map[float64]string{0: "0%", 1e-5: "<0.01%", 0.0035: "0.35%", 0.883: "88.3%", 0.9996: ">99.9%", 1: "100%"} {
		if got := percent(share); got != want {
			t.Errorf("percent(%v) = %q, want %q", share, got, want)
		}
	}
}
