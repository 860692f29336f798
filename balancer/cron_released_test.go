package balancer

import (
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	library "github.com/robfig/cron/v3"
)

// releasedCron is how the first release found its epochs. Its library's answer
// depends on where a search starts, if the clocks change on the way.
type releasedCron struct{ library.Schedule }

func parseReleased(spec string) (releasedCron, bool) {
	full := strings.Join(strings.Fields(spec), " ")
	if !strings.HasPrefix(full, "CRON_TZ=") && !strings.HasPrefix(full, "TZ=") {
		full = "CRON_TZ=UTC " + full
	}
	if !strings.Contains(full, " ") {
		return releasedCron{}, false
	}
	parsed, _ := library.ParseStandard(full)
	_, ok := parsed.(*library.SpecSchedule)
	return releasedCron{parsed}, ok
}

func (s releasedCron) firingAfter(second int64) int64 {
	for _, from := range []int64{second, second + 4*365*24*3600} {
		if next := s.Next(time.Unix(from, 0).UTC()); !next.IsZero() {
			return next.Unix()
		}
	}
	return never
}

func (s releasedCron) latestFiring(second int64) int64 {
	lo, hi := second, second
	for step := int64(60); s.firingAfter(lo) > second; step *= 2 {
		if lo <= 0 {
			return 0
		}
		lo, hi = max(second-step, 0), lo
	}
	for hi-lo > 60 {
		if mid := (lo + hi) / 2; s.firingAfter(mid) <= second {
			lo = mid
		} else {
			hi = mid
		}
	}
	return s.firingAfter(lo)
}

// clockChanges returns, by zone, an instant within a day after each change of
// the clocks in some years. Of zones that change alike, it keeps one.
func clockChanges(t *testing.T, firstYear, lastYear int) map[string][]int64 {
	names := []string{"Asia/Beirut", "Australia/Lord_Howe", "America/Havana", "America/Santiago", "America/Nuuk",
		"America/New_York", "America/St_Johns", "Europe/Berlin", "Africa/Cairo", "Africa/Casablanca", "Antarctica/Troll", "Pacific/Chatham"}
	_ = fs.WalkDir(os.DirFS("/usr/share/zoneinfo"), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && path[0] < 'a' && !raceEnabled {
			names = append(names, path)
		}
		return nil // a system without these files has the zones above
	})
	changes, seen := map[string][]int64{}, map[string]bool{}
	for _, name := range names {
		zone, err := time.LoadLocation(name)
		if err != nil {
			continue
		}
		var days []int64
		var signature string
		for day := time.Date(firstYear, 1, 1, 0, 0, 0, 0, time.UTC); day.Year() <= lastYear; day = day.Add(24 * time.Hour) {
			_, before := day.Add(-24 * time.Hour).In(zone).Zone()
			if _, offset := day.In(zone).Zone(); offset != before {
				start, _ := day.In(zone).ZoneBounds()
				days, signature = append(days, day.Unix()), signature+start.Format(time.RFC3339)
			}
		}
		if !seen[signature] && days != nil {
			changes[name], seen[signature] = days, true
		}
	}
	if len(changes) < 10 {
		t.Fatalf("found only %d zones", len(changes))
	}
	return changes
}

// TestCronAcrossEveryChangeOfTheClocks follows a running replica through the days
// around each change. Its epochs must be those that a look at every minute finds,
// and those of a replica started within them. Wherever the first release agreed
// with itself, they must also be that release's.
func TestCronAcrossEveryChangeOfTheClocks(t *testing.T) {
	const day = 24 * 3600
	var epochs, ambiguous int
	zones := clockChanges(t, 2026, 2028)
	for zone, changes := range zones {
		for _, fields := range []string{"0 4 * * 0", "0 0 * * *", "30 0-2 * * *", "45 23 * * 4-6", "15 2 * * 0", "0 */3 * * *", "0 1 * * 1,5"} {
			spec := "CRON_TZ=" + zone + " " + fields
			s, err := newSchedule(0, spec, 0)
			must(t, err)
			old, _ := parseReleased(spec)
			for _, change := range changes {
				e := s.at((change - 2*day) * 1e9)
				for ; e.start < (change+day)*1e9; e = s.at(e.end) {
					start, end := e.start/1e9, e.end/1e9
					for at := start; at <= end; at += 15 * 60 { // all firings here are on the quarter
						if fires := old.matches(at); fires != (at == start || at == end) {
							t.Fatalf("%s: the epoch from %v to %v disagrees with the clock at %v", spec, instant(e.start), instant(e.end), instant(at*1e9))
						}
					}
					// What the release's running replica took for the end, and then
					// what its restarted ones did.
					oldEnd, agreed, same := old.firingAfter(start), true, true
					for _, at := range []int64{start, start + 59, start + 61, (start + end) / 2, end - 1} {
						if got := s.at(at * 1e9); got != e {
							t.Fatalf("%s at %v: a restart finds %+v, and a running replica %+v", spec, instant(at*1e9), got, e)
						}
						oldStart := old.latestFiring(at)
						agreed = agreed && oldStart == old.latestFiring(start) && old.firingAfter(at) == oldEnd
						same = same && oldStart == start && oldEnd == end
					}
					if epochs++; !agreed {
						ambiguous++
					} else if !same {
						t.Errorf("%s: the epoch from %v was unambiguous, and has changed", spec, instant(e.start))
					}
				}
			}
		}
	}
	t.Logf("%d epochs in %d kinds of zone, of which the release disagreed with itself on %d", epochs, len(zones), ambiguous)
	if ambiguous == 0 || ambiguous > epochs/20 {
		t.Errorf("the release disagreed with itself on %d of %d epochs, want a few", ambiguous, epochs)
	}
}

// matches reports whether the wall clock fits the library's reading of the fields.
func (s releasedCron) matches(second int64) bool {
	const star = 1 << 63
	spec := s.Schedule.(*library.SpecSchedule)
	wall := time.Unix(second, 0).In(spec.Location)
	day, weekday := spec.Dom>>wall.Day()&1 != 0, spec.Dow>>wall.Weekday()&1 != 0
	return (spec.Minute>>wall.Minute())&(spec.Hour>>wall.Hour())&(spec.Month>>wall.Month())&1 != 0 &&
		(day && weekday || (spec.Dom|spec.Dow)&star == 0 && (day || weekday))
}

func FuzzCronReadsWhatTheReleaseRead(f *testing.F) {
	for _, spec := range []string{"0 3 * * *", "@weekly", "@yearly", "TZ=Asia/Tokyo */7 1-5 * jan MON", "TZ= 1 1 * * *", "TZ=Local 1 1 ? * 1/2",
		"0 0 */2 * 1", "0 0 */1 * 1", "0 0 1,* * 1", "+5,,7 *-3 1-31 * 0-6/3", "5/20 0/9223372036854775807 29 feb *", "0 0 13 * fri", "0 *-~ * * *"} {
		f.Add(spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		old, ok := parseReleased(spec)
		if !ok {
			return
		}
		c, err := parseCron(spec)
		must(t, err)
		was := old.Schedule.(*library.SpecSchedule)
		const values = 1<<60 - 1
		got := [5]cronSet{c.minutes, c.hours, c.days, c.months, c.weekdays}
		for i, want := range [5]uint64{was.Minute, was.Hour, was.Dom, was.Month, was.Dow} {
			if uint64(got[i]) != want&values {
				t.Errorf("%s: got %b, want %b", cronFields[i].name, got[i], want&values)
			}
		}
		if either := (was.Dom|was.Dow)&^values == 0; c.eitherDay != either {
			t.Errorf("got %t for either day, want %t", c.eitherDay, either)
		}
		if want := strings.Replace(was.Location.String(), "Local", "UTC", 1); c.zone.String() != want {
			t.Errorf("got the zone %v, want %s", c.zone, want)
		}
	})
}
