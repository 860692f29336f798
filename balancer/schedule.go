package balancer

import (
	"math"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

// Instants are held as Unix nanoseconds, and never is later than all of them.
const never = math.MaxInt64

func instant(ns int64) time.Time { return time.Unix(0, ns).UTC() }

// epoch is one stretch of a schedule.
type epoch struct {
	number     uint64
	start, end int64
}

// schedule maps the wall clock to epochs. With every, the epoch is the number
// of whole periods since 1970. With cron, it is the Unix second of the latest
// firing. With neither it is 0.
type schedule struct {
	every time.Duration
	cron  cron.Schedule
}

func newSchedule(every time.Duration, spec string, rollover time.Duration) (schedule, error) {
	s, gap := schedule{every: every}, every
	if spec != "" {
		if every != 0 {
			return s, invalid("Cron", "give a period or a cron schedule, not both")
		}
		var err error
		if s.cron, err = parseCron(spec); err != nil {
			return s, err
		}
		if gap = shortestGap(s.cron); gap == 0 {
			return s, invalid("Cron", "%q never fires", spec)
		}
	}
	if gap != 0 && rollover > gap {
		return s, invalid("Rollover", "%v is longer than the %v between reseeds", rollover, gap)
	}
	return s, nil
}

func parseCron(spec string) (cron.Schedule, error) {
	full := strings.Join(strings.Fields(spec), " ")
	if !strings.HasPrefix(full, "CRON_TZ=") && !strings.HasPrefix(full, "TZ=") {
		full = "CRON_TZ=UTC " + full
	}
	// The parser panics on a time zone that nothing follows.
	if !strings.Contains(full, " ") {
		return nil, invalid("Cron", "%q has a time zone but no schedule", spec)
	}
	parsed, err := cron.ParseStandard(full)
	if err != nil {
		return nil, invalid("Cron", "%q is not a cron schedule: %v", spec, err)
	}
	if _, ok := parsed.(*cron.SpecSchedule); !ok {
		return nil, invalid("Cron", "%q counts from the start of a process, so replicas would disagree: give a period instead", spec)
	}
	return parsed, nil
}

// shortestGap returns the least time between firings in a sample that covers at
// least a day, or 0 if there are none. The sample starts at a fixed date, so
// that a schedule accepted once is accepted always.
func shortestGap(s cron.Schedule) time.Duration {
	last := s.Next(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC))
	if last.IsZero() {
		return 0
	}
	gap, horizon := time.Duration(never), last.AddDate(1, 0, 0)
	for i := 0; i <= 24*60 && last.Before(horizon); i++ {
		next := s.Next(last)
		if next.IsZero() {
			break
		}
		gap, last = min(gap, next.Sub(last)), next
	}
	return gap
}

// at returns the epoch that contains now. A clock before 1970 reads as 1970.
func (s schedule) at(now int64) epoch {
	now = max(now, 0)
	switch {
	case s.every != 0:
		n := now / int64(s.every)
		return epoch{number: uint64(n), start: n * int64(s.every), end: (n + 1) * int64(s.every)}
	case s.cron != nil:
		start := s.latestFiring(now / 1e9)
		e := epoch{number: uint64(start), start: start * 1e9, end: never}
		if next := s.firingAfter(now / 1e9); next < never/int64(time.Second) {
			e.end = next * 1e9
		}
		return e
	}
	return epoch{end: never}
}

func (s schedule) firingAfter(second int64) int64 {
	// The library gives up after five years, and leap days can be eight apart.
	for _, from := range []int64{second, second + 4*365*24*3600} {
		if next := s.cron.Next(time.Unix(from, 0).UTC()); !next.IsZero() {
			return next.Unix()
		}
	}
	return never
}

// latestFiring finds the last firing at or before second, or 0. Cron only looks
// forwards, so this gallops back until a firing is in reach, and then bisects.
func (s schedule) latestFiring(second int64) int64 {
	lo, hi := second, second
	for step := int64(60); s.firingAfter(lo) > second; step *= 2 {
		if lo <= 0 {
			return 0
		}
		lo, hi = max(second-step, 0), lo
	}
	// Firings are whole minutes, so at most one lies within a minute.
	for hi-lo > 60 {
		if mid := (lo + hi) / 2; s.firingAfter(mid) <= second {
			lo = mid
		} else {
			hi = mid
		}
	}
	return s.firingAfter(lo)
}
