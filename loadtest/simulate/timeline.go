package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"kwise/loadtest/keys"
)

const (
	// maxMinutes bounds the minutes with a request: those of over a year.
	maxMinutes = 600_000

	// maxUntimed is the share of requests that may lack a time, if the others' are to be used.
	maxUntimed = 0.1

	noTime = math.MinInt64
	second = int64(time.Second)
)

// timeline counts a log's requests by the second, in whatever order they come.
type timeline struct {
	minutes     map[int64]*minute
	busiest     uint32 // the most requests in one of them
	first, last int64  // in Unix nanoseconds
	zone        *time.Location
	step        time.Duration // the coarsest of steps that all times are a multiple of

	timed, untimed uint64
	fault          error // of the first time that could not be read
}

type minute struct {
	requests uint32
	seconds  [60]uint32
}

// steps lists what logs and exports round their times to.
var steps = []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second, time.Nanosecond}

// add counts a request, and reports whether its minute is now the busiest.
func (l *timeline) add(at time.Time, err error) (nanos int64, record bool) {
	if err != nil {
		l.untimed++
		if l.fault == nil && !errors.Is(err, keys.ErrNoTime) {
			l.fault = err
		}
		return noTime, false
	}
	nanos = at.UnixNano()
	if l.timed == 0 {
		l.minutes, l.first, l.last, l.zone, l.step = map[int64]*minute{}, nanos, nanos, at.Location(), steps[0]
	}
	l.timed++
	l.first, l.last = min(l.first, nanos), max(l.last, nanos)
	for nanos%int64(l.step) != 0 {
		l.step = steps[slices.Index(steps, l.step)+1]
	}

	start := at.Truncate(time.Minute).Unix()
	m := l.minutes[start]
	if m == nil {
		if len(l.minutes) > maxMinutes {
			return nanos, false
		}
		m = new(minute)
		l.minutes[start] = m
	}
	m.requests++
	m.seconds[at.Unix()-start]++
	record = m.requests > l.busiest
	l.busiest = max(l.busiest, m.requests)
	return nanos, record
}

// unusable says why the times give no rate, and is empty if they do.
func (l *timeline) unusable() string {
	all := l.timed + l.untimed
	switch {
	case l.timed == 0 && l.fault == nil:
		return "it has no times"
	case float64(l.untimed) > maxUntimed*float64(all):
		return l.describeUntimed()
	case l.first == l.last:
		return "all its requests have the same time"
	case len(l.minutes) > maxMinutes:
		return fmt.Sprintf("its requests fall in more than %s different minutes", commas(maxMinutes))
	}
	return ""
}

func (l *timeline) describeUntimed() string {
	s := fmt.Sprintf("no time could be read for %s of its %s", commas(l.untimed), plural(l.timed+l.untimed, "request"))
	if l.fault != nil {
		s += " (" + l.fault.Error() + ")"
	}
	return s
}

// seconds returns the length of the log. The last request gets its own part of that:
// the rest of a rounded time, or else the mean gap.
func (l *timeline) seconds() float64 {
	span := time.Duration(l.last - l.first).Seconds()
	if l.step >= time.Second {
		return span + l.step.Seconds()
	}
	return span * float64(l.timed) / float64(l.timed-1)
}

func (l *timeline) series() (s series) {
	for _, start := range slices.Sorted(maps.Keys(l.minutes)) {
		for i, requests := range l.minutes[start].seconds {
			if requests > 0 {
				s = append(s, bucket{start + int64(i), uint64(requests)})
			}
		}
	}
	return s
}

// arrange returns the requests that have a time in the order of their times. Those
// that share a rounded time keep the log's order, and are spread evenly over its step.
func (l *timeline) arrange(order []arrival) []arrival {
	order = slices.DeleteFunc(order, func(a arrival) bool { return a.at == noTime })
	slices.SortStableFunc(order, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	for rest := order; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].at == rest[0].at {
			n++
		}
		for i := range n {
			rest[i].at += int64(l.step) * int64(i) / int64(n)
		}
		rest = rest[n:]
	}
	return order
}

// series holds the seconds that had a request, in order.
type series []bucket

type bucket struct {
	second   int64
	requests uint64
}

func seriesOf(order []arrival) (s series) {
	for _, a := range order {
		if len(s) == 0 || s[len(s)-1].second != a.second() {
			s = append(s, bucket{second: a.second()})
		}
		s[len(s)-1].requests++
	}
	return s
}

// busiest returns the start and the requests of the first stretch of so many
// seconds that has the most.
func (s series) busiest(seconds int64) (top bucket) {
	var within uint64
	from := 0
	for _, b := range s {
		within += b.requests
		for ; s[from].second <= b.second-seconds; from++ {
			within -= s[from].requests
		}
		if within > top.requests {
			top = bucket{s[from].second, within}
		}
	}
	return top
}

// longestGap returns the last second before the longest pause, and the first after it.
func (s series) longestGap() (from, to int64) {
	for i := 1; i < len(s); i++ {
		if s[i].second-s[i-1].second > to-from {
			from, to = s[i-1].second, s[i].second
		}
	}
	return from, to
}
