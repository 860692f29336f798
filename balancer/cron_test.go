package balancer

import (
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
)

func TestCronAcceptsWhatCrontabDoes(t *testing.T) {
	for spec, plain := range map[string]string{
		"0 4 * * 7":                         "0 4 * * 0",
		"0 4 * * 5-7":                       "0 4 * * 0,5,6",
		"0 4 * * 1-7/2":                     "0 4 * * 0,1,3,5",
		"0 4 * * 0-7":                       "0 4 * * 0-6",
		"0 4 * * Fri-Sun":                   "0 4 * * 0,5,6",
		"0 4 * * sun-sun":                   "0 4 * * 0",
		"00 04 * January,sept tues-THURS":   "0 4 * 1,9 2-4",
		"0 4 0-4/2 0-3 *":                   "0 4 2,4 1-3 *",
		"-0 4 * * *":                        "0 4 * * *",
		"@DAILY":                            "0 0 * * *",
		"CRON_TZ = \"Asia/Tokyo\"\n@hourly": "TZ=Asia/Tokyo 0 * * * *",
		// These pin what ~ draws, on which the mapping depends.
		"~ 2~5 * * *":     "58 3 * * *",
		"10~/20 ~3 * * ~": "11-59/20 0 * * 5",
	} {
		got, err := newSchedule(0, spec, 0)
		must(t, err)
		want, err := newSchedule(0, plain, 0)
		must(t, err)
		for e, i := want.at(t0.UnixNano()), 0; i < 60; e, i = want.at(e.end), i+1 {
			if got.at(e.start) != e {
				t.Errorf("%q differs from %q at %v", spec, plain, instant(e.start))
				break
			}
		}
	}
}

func TestCronNamesWhatItRefuses(t *testing.T) {
	for spec, want := range map[string]string{
		"0 4 * * 8":           `day of the week: "8" is not a value from 0 to 7`,
		"0 22-2 * * *":        `hour: the range "22-2" runs backwards`,
		"*/0 * * * *":         `minute: the step "0"`,
		"0 4 * ju *":          `month: "ju"`,
		"0 4 * * * /bin/true": "give five fields",
		"0 4 0 * *":           "never fires",
		"@reboot":             "give the pool no secret",
	} {
		if _, err := newSchedule(0, spec, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", spec, err, want)
		}
	}
}

// A rollover can outlast an epoch that a change of the clocks cuts short.
func TestReplicasAgreeOnKeysWhenTheClocksChange(t *testing.T) {
	for _, c := range []struct {
		cron, from string
		rollover   time.Duration
	}{
		{"CRON_TZ=Asia/Beirut 0 4 * * 0", "2030-03-29T00:00:00Z", time.Hour},
		{"CRON_TZ=Australia/Lord_Howe 0 4 * * *", "2030-10-03T12:00:00Z", 24 * time.Hour},
		{"CRON_TZ=Europe/Berlin 0 */2 * * *", "2030-10-25T00:00:00Z", 2 * time.Hour},
	} {
		from, err := time.Parse(time.RFC3339, c.from)
		must(t, err)
		o := Options{Backends: equalBackends(8), Cron: c.cron, Rollover: c.rollover}
		clock, keys := testkit.NewClock(from), sequential(400)
		running := newPoolOn(t, clock, o)
		for clock.Advance(40 * time.Hour); clock.Now().Sub(from) < 56*time.Hour; clock.Advance(20 * time.Minute) {
			running.Tick()
			if n := moved(send(running, clock.Now(), keys), send(newPoolOn(t, clock, o), clock.Now(), keys)); n != 0 {
				t.Fatalf("%s: a restart at %v moves %v keys", c.cron, clock.Now(), n)
			}
		}
	}
}
