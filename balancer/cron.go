package balancer

import "time"

// cron fires at every minute at which the wall clock of its zone matches. So a
// time that daylight saving skips does not fire, and one that it repeats fires
// twice. Whether a minute fires depends on that minute alone, which is why
// replicas agree wherever they start to look.
type cron struct {
	minutes, hours, days, months, weekdays cronSet

	eitherDay bool // neither field of days is *, so one match will do
	zone      *time.Location
}

type cronSet uint64

func (s cronSet) has(v int) bool { return s>>v&1 != 0 }

// cronReach bounds a search, in seconds. Leap days can be eight years apart.
const cronReach = 9 * 366 * 24 * 3600

// after returns the first firing later than a Unix second.
func (c *cron) after(second int64) (firing int64, found bool) { return c.seek(second/60*60+60, +1) }

// latest returns the last firing at or before a Unix second.
func (c *cron) latest(second int64) (firing int64, found bool) { return c.seek(second/60*60, -1) }

// seek walks from a whole minute in a direction, over whole days and hours that
// do not match.
func (c *cron) seek(from, direction int64) (firing int64, found bool) {
	for at := from; at >= 0 && (at-from)*direction < cronReach; {
		wall := time.Unix(at, 0).In(c.zone)
		hour, minute, _ := wall.Clock()
		length, passed := 1, 0 // of the stretch that does not match, in minutes
		switch {
		case !c.firesOn(wall):
			length, passed = 24*60, hour*60+minute
		case !c.hours.has(hour):
			length, passed = 60, minute
		case c.minutes.has(minute):
			return at, true
		}
		leap := int64(length - passed)
		if direction < 0 {
			leap = int64(passed + 1)
		}
		// Where the clocks change, a stretch is not as long as it looks.
		if c.offset(at+direction*leap*60) != c.offset(at) {
			leap = 1
		}
		at += direction * leap * 60
	}
	return 0, false
}

func (c *cron) offset(second int64) int {
	_, offset := time.Unix(second, 0).In(c.zone).Zone()
	return offset
}

func (c *cron) firesOn(wall time.Time) bool {
	_, month, date := wall.Date()
	day, weekday := c.days.has(date), c.weekdays.has(int(wall.Weekday()))
	return c.months.has(int(month)) && (day && weekday || c.eitherDay && (day || weekday))
}

// shortestGap returns the least time between firings in a sample that covers at
// least a day, or 0 if there are none. The sample starts at a fixed date, so
// that a schedule accepted once is accepted always.
func (c *cron) shortestGap() time.Duration {
	last, found := c.after(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC).Unix())
	if !found {
		return 0
	}
	gap, horizon := time.Duration(never), time.Unix(last, 0).UTC().AddDate(1, 0, 0).Unix()
	for i := 0; i <= 24*60 && last < horizon; i++ {
		next, found := c.after(last)
		if !found {
			break
		}
		gap, last = min(gap, time.Duration(next-last)*time.Second), next
	}
	return gap
}

// usualGap is shortestGap, without holding it against a schedule that a change
// of the clocks shortens a day.
func (c *cron) usualGap() time.Duration {
	steady := *c
	steady.zone = time.UTC
	return max(c.shortestGap(), steady.shortestGap())
}
