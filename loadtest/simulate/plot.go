package simulate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Plots are laid out in percent of their area, from its top left corner, so
// that they stretch to any screen while their text keeps its size.

// lineStyles is how many series report.html can tell apart.
const lineStyles = 5

type plot struct {
	Title          string
	XTicks, YTicks []tick
	Bars           []bar
	Lines          []line
	Marks, Levels  []mark // vertical and horizontal rules
}

type tick struct {
	At    float64
	Label string
}

type bar struct {
	X, Y, Width, Height float64
	Label               string
}

type line struct {
	Points, Label string
	Style         int
}

type mark struct {
	At           float64
	Label, Class string
	Hidden       bool // named in the legend, but not drawn
}

// axis maps loads to positions. Its ends are multiples of step.
type axis struct{ from, to, step float64 }

func newAxis(lowest, highest float64) axis {
	margin := max((highest-lowest)/50, 1)
	lowest, highest = max(lowest-margin, 0), highest+margin
	step := 1.0
	for i := 0; (highest-lowest)/step > 8; i++ {
		step *= [...]float64{2, 2.5, 2}[i%3]
	}
	return axis{math.Floor(lowest/step) * step, math.Ceil(highest/step) * step, step}
}

func (a axis) at(load float64) float64 { return hundredths(100 * (load - a.from) / (a.to - a.from)) }

func (a axis) ticks() []tick {
	var ticks []tick
	for load := a.from; load <= a.to; load += a.step {
		ticks = append(ticks, tick{a.at(load), whole(load)})
	}
	return ticks
}

func hundredths(x float64) float64 { return math.Round(100*x) / 100 }

// expectedMax is the expected load of the largest backend.
func (r Result) expectedMax() float64 {
	return slices.MaxFunc(r.Backends, func(a, b Backend) int { return cmp.Compare(a.Expected, b.Expected) }).Expected
}

// loadRange spans every result's maxima and its largest expected load.
func (r *Report) loadRange() (lowest, highest float64) {
	lowest = math.Inf(1)
	for _, result := range r.Results {
		lowest = min(lowest, result.MaxLoad.Min, result.expectedMax())
		highest = max(highest, float64(result.Histogram[len(result.Histogram)-1].To+1), result.expectedMax())
	}
	return lowest, highest
}

// histograms draws each result's maximum against its limits, on one axis. A limit
// that would squeeze the bars into less than a quarter of it is left off.
func (r *Report) histograms() []plot {
	lowest, highest := r.loadRange()
	reach := lowest + 4*(highest-lowest)
	for _, result := range r.Results {
		for _, b := range []*Bound{&result.Bounds.Classroom, result.Bounds.Moment, &result.Bounds.Chebyshev} {
			if b != nil && !b.Vacuous && b.Limit <= reach {
				highest = max(highest, b.Limit)
			}
		}
	}
	x := newAxis(lowest, highest)

	plots := make([]plot, len(r.Results))
	for i, result := range r.Results {
		expected := result.expectedMax()
		p := plot{Title: r.label(i), XTicks: x.ticks()}
		p.Marks = []mark{{At: x.at(expected), Label: "expected " + whole(expected), Class: "expected"}}
		p.markLimit(x, "classroom", &result.Bounds.Classroom)
		p.markLimit(x, "moment", result.Bounds.Moment)
		p.markLimit(x, "Chebyshev", &result.Bounds.Chebyshev)

		tallest := slices.MaxFunc(result.Histogram, func(a, b Bin) int { return a.Seeds - b.Seeds }).Seeds
		p.YTicks = []tick{{0, percent(float64(tallest) / float64(r.Seeds))}, {100, "0%"}}
		for _, bin := range result.Histogram {
			if bin.Seeds == 0 {
				continue
			}
			// A rare seed is the one that matters, so no bar is too small to see.
			height := max(hundredths(100*float64(bin.Seeds)/float64(tallest)), 1.5)
			left := x.at(float64(bin.From))
			p.Bars = append(p.Bars, bar{
				X: left, Y: hundredths(100 - height), Width: max(hundredths(x.at(float64(bin.To+1))-left), 0.25), Height: height,
				Label: fmt.Sprintf("%s to %s: %s", commas(bin.From), commas(bin.To), plural(uint64(bin.Seeds), "seed")),
			})
		}
		plots[i] = p
	}
	return plots
}

func (p *plot) markLimit(x axis, name string, b *Bound) {
	if b == nil {
		return
	}
	m := mark{At: x.at(b.Limit), Label: name + " " + whole(math.Floor(b.Limit)), Class: strings.ToLower(name)}
	switch {
	case b.Vacuous:
		m.Label, m.Hidden = name+" (vacuous)", true
	case b.Limit > x.to:
		m.Label, m.Hidden = m.Label+" (off the scale)", true
	}
	p.Marks = append(p.Marks, m)
}

// tailPlot draws the share of seeds whose maximum reached each load, on a
// logarithmic scale.
func (r *Report) tailPlot() plot {
	x := newAxis(r.loadRange())
	decades := max(math.Ceil(math.Log10(float64(r.Seeds))), 1)
	y := func(share float64) float64 { return hundredths(100 * math.Log10(1/share) / decades) }
	p := plot{Title: "Share of seeds whose maximum reached a load", XTicks: x.ticks()}
	for d := range int(decades) + 1 {
		p.YTicks = append(p.YTicks, tick{y(math.Pow10(-d)), strconv.FormatFloat(math.Pow10(2-d), 'f', -1, 64) + "%"})
	}
	for i, result := range r.Results {
		risk := mark{At: y(result.Risk), Label: fmt.Sprint("risk ", result.Risk), Class: "expected"}
		if risk.At <= 100 && !slices.Contains(p.Levels, risk) {
			p.Levels = append(p.Levels, risk)
		}
		var points strings.Builder
		points.WriteString("0,0")
		// Steps of 2% keep the line to some hundreds of points.
		for reached := r.Seeds; reached > 0; reached -= max(reached/50, 1) {
			fmt.Fprintf(&points, " %v,%v", x.at(result.maxima[r.Seeds-reached]), y(float64(reached)/float64(r.Seeds)))
		}
		fmt.Fprintf(&points, " %v,100", x.at(result.MaxLoad.Max))
		p.Lines = append(p.Lines, line{Points: points.String(), Label: r.label(i), Style: i % lineStyles})
	}
	return p
}
