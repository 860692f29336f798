package balancer

import (
	"math"
	"time"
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
	cron  *cron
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
		if gap = s.cron.usualGap(); gap == 0 {
			return s, invalid("Cron", "%q never fires", spec)
		}
	}
	if gap != 0 && rollover > gap {
		return s, invalid("Rollover", "%v is longer than the %v between reseeds", rollover, gap)
	}
	return s, nil
}

// at returns the epoch that contains now. A clock before 1970 reads as 1970.
func (s schedule) at(now int64) epoch {
	now = max(now, 0)
	switch {
	case s.every != 0:
		n := now / int64(s.every)
		return epoch{number: uint64(n), start: n * int64(s.every), end: (n + 1) * int64(s.every)}
	case s.cron != nil:
		start, _ := s.cron.latest(now / 1e9)
		e := epoch{number: uint64(start), start: start * 1e9, end: never}
		if next, found := s.cron.after(now / 1e9); found && next < never/int64(time.Second) {
			e.end = next * 1e9
		}
		return e
	}
	return epoch{end: never}
}

// seedsBefore returns the seeds that an epoch rolls over from, in a replica that
// never stopped. There are several if a change of the clocks cut an epoch short
// of its rollover.
func (c *settings) seedsBefore(e epoch) (seeds chain) {
	for at := e; at.start > 0 && e.start-at.start < int64(c.Rollover) && len(seeds) < maxChain; {
		at = c.schedule.at(at.start - 1)
		seeds = append(seeds, link{seed: c.newSeed(at.number, 0), since: at.start, rollover: int64(c.Rollover), candidates: 1})
	}
	return seeds
}
