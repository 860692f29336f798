package simulate

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"
)

// The limits of Options.Rate, in requests a second.
const (
	MinRate = 0.001
	MaxRate = 100_000_000
)

const defaultWindow = time.Minute

// Timing says when the requests came.
type Timing struct {
	Source TimeSource `json:"source"`

	// Resolution is what the log rounds its times to, in seconds, or 0 if that is
	// less than a second.
	Resolution float64 `json:"resolution"`

	Whole         Period  `json:"whole"`
	BusiestWindow Period  `json:"busiest_window"`           // no longer than Whole
	BusiestSecond *Period `json:"busiest_second,omitempty"` // nil if Resolution is above 1
}

// TimeSource is where the requests' times come from.
type TimeSource string

// The sources of times.
const (
	FromLog  TimeSource = "log"
	FromRate TimeSource = "rate"
)

// Period is a stretch of the traffic.
type Period struct {
	Start    time.Time `json:"start,omitzero"` // zero at a given rate
	Seconds  float64   `json:"seconds"`
	Requests uint64    `json:"requests"`
	Rate     float64   `json:"rate"` // requests a second
}

// schedule is the requests to replay, in the order of their arrival.
type schedule struct {
	order []arrival
	notes []string

	// The rest is zero if the requests have no times.
	timing   *Timing
	window   int64 // in seconds
	from, to int   // the busiest window, as a part of order

	reseedWork int // 0 unless the pool's scheduled reseeds are replayed
}

// schedule gives the requests their times: at o.Rate, or else those of the log.
func (t *Traffic) schedule(o Options) *schedule {
	s, log := &schedule{order: t.order}, &t.timeline
	window := cmp.Or(o.Window, o.Pools[o.replayed()].Options.Window, defaultWindow)
	switch why := log.unusable(); {
	case o.Rate > 0:
		s.order = atRate(t.order, o.Rate, o.Seed)
		s.timing = &Timing{Source: FromRate, Whole: Period{Seconds: float64(t.requests) / o.Rate, Requests: t.requests, Rate: o.Rate}}
		s.findPeaks(seriesOf(s.order), window, nil)
	case why == "":
		s.timing = &Timing{Source: FromLog, Resolution: log.step.Truncate(time.Second).Seconds(), Whole: Period{
			Start: time.Unix(0, log.first).In(log.zone), Seconds: log.seconds(), Requests: log.timed, Rate: float64(log.timed) / log.seconds(),
		}}
		all := log.series()
		s.findPeaks(all, window, log.zone)
		s.noteFlaws(log, all)
	case log.timed+log.untimed > 0:
		s.notes = append(s.notes, "The trace counts as one window, since "+why+". Give --rate for requests a second.")
	}
	if t.requests > maxOrdered && s.timing != nil && s.timing.Source == FromLog {
		s.notes = append(s.notes, fmt.Sprintf("The replay takes the %s requests around the log's busiest minute.", commas(len(s.order))))
	}
	s.followReseeds(o)
	return s
}

// atRate makes a Poisson process of the requests, as many independent clients do.
func atRate(order []arrival, rate float64, seed uint64) []arrival {
	order, random := slices.Clone(order), rand.New(rand.NewPCG(seed, 0x74696d65))
	seconds := 0.0
	for i := range order {
		order[i].at = int64(seconds * 1e9)
		seconds += random.ExpFloat64() / rate
	}
	return order
}

// findPeaks rounds the window up to what the times can tell. A nil zone means that
// the times are no clock's.
func (s *schedule) findPeaks(all series, window time.Duration, zone *time.Location) {
	t := s.timing
	step := max(int64(t.Resolution), 1)
	s.window = (int64(window) + step*second - 1) / (step * second) * step
	busiest := func(seconds int64) Period {
		top := all.busiest(seconds)
		p := Period{Seconds: min(float64(seconds), t.Whole.Seconds), Requests: top.requests}
		p.Rate = float64(p.Requests) / p.Seconds
		if zone != nil {
			p.Start = time.Unix(top.second, 0).In(zone)
		}
		return p
	}
	t.BusiestWindow = busiest(s.window)
	if step == 1 {
		t.BusiestSecond = new(busiest(1))
	}

	top := seriesOf(s.order).busiest(s.window)
	s.from = sort.Search(len(s.order), func(i int) bool { return s.order[i].second() >= top.second })
	s.to = s.from + int(top.requests)
}

func (s *schedule) noteFlaws(log *timeline, all series) {
	if log.untimed > 0 {
		s.notes = append(s.notes, "In the trace, "+log.describeUntimed()+". The rates and the replay leave those out.")
	}
	if seconds := s.timing.Whole.Seconds; seconds < 1 {
		s.notes = append(s.notes, fmt.Sprintf("The log covers only %s, so its rates are scaled up to a second.", length(seconds)))
	}
	if log.step > time.Second {
		s.notes = append(s.notes, fmt.Sprintf("The log's times are rounded to %s, so it cannot show a shorter peak.", length(log.step.Seconds())))
	}
	if from, to := all.longestGap(); to-from > s.window && float64(to-from) > s.timing.Whole.Seconds/10 {
		s.notes = append(s.notes, fmt.Sprintf("The log has no request for %s after %s. That lowers its mean rate, but not its busiest window.",
			length(float64(to-from)), time.Unix(from, 0).In(log.zone).Format(time.DateTime)))
	}
}

func (t *Timing) facts() []fact {
	mean := t.Whole.describeRate() + " for " + length(t.Whole.Seconds)
	if t.Source == FromRate {
		mean += ", arriving at random"
	}
	w := t.BusiestWindow
	busiest := w.describeRate() + " for " + length(w.Seconds) + w.describeStart()
	if s := t.BusiestSecond; s != nil && w.Seconds > 1 {
		busiest += fmt.Sprintf("; %s in one second%s", commas(s.Requests), s.describeStart())
	}
	return []fact{{"Rate", mean + t.Whole.describeStart()}, {"Busiest", busiest}}
}

func (p Period) describeRate() string {
	if rate := perSecond(p.Rate); rate != "1" {
		return rate + " requests a second"
	}
	return "1 request a second"
}

// describeStart keeps to the log's own clock.
func (p Period) describeStart() string {
	if p.Start.IsZero() {
		return ""
	}
	return " from " + p.Start.Format(time.DateTime)
}

// perSecond writes a rate to three digits, or from 100 on as a whole number.
func perSecond(rate float64) string {
	if rate >= 99.95 {
		return whole(rate)
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(rate, 'e', 2, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// length writes some seconds as 1m30s, 2h or 400 days.
func length(seconds float64) string {
	const day = 24 * 60 * 60
	if seconds >= 10*day {
		return whole(seconds/day) + " days"
	}
	unit := time.Second
	if seconds < 10 {
		unit = time.Millisecond
	}
	s := max(time.Duration(seconds*1e9).Round(unit), unit).String()
	return strings.Replace(strings.Replace(s, "m0s", "m", 1), "h0m", "h", 1)
}
