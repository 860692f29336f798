package balancer

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// cronField describes one of the five fields of crontab(5).
type cronField struct {
	name        string
	first, last int      // what * stands for
	greatest    int      // that may be written
	names       []string // of first and the values after it
}

// Debian's manual allows day 0 and month 0, which never come. Day 7 of the week
// is Sunday.
var cronFields = [5]cronField{
	{"minute", 0, 59, 59, nil},
	{"hour", 0, 23, 23, nil},
	{"day of the month", 1, 31, 31, nil},
	{"month", 1, 12, 12, strings.Fields("january february march april may june july august september october november december")},
	{"day of the week", 0, 6, 7, strings.Fields("sunday monday tuesday wednesday thursday friday saturday")},
}

var cronWords = map[string]string{
	"@yearly": "0 0 1 1 *", "@annually": "0 0 1 1 *", "@monthly": "0 0 1 * *", "@weekly": "0 0 * * 0",
	"@daily": "0 0 * * *", "@midnight": "0 0 * * *", "@hourly": "0 * * * *", "@every_minute": "* * * * *",
}

var cronZone = regexp.MustCompile(`^(?:CRON_)?TZ(?: ?= ?["']?([A-Za-z][^ "']*)["']?|=(\S*))`)

func parseCron(spec string) (*cron, error) {
	text, zone := strings.Join(strings.Fields(spec), " "), time.UTC
	if m := cronZone.FindStringSubmatch(text); m != nil {
		if text = strings.TrimSpace(text[len(m[0]):]); text == "" {
			return nil, invalid("Cron", "%q has a time zone but no schedule", spec)
		}
		// Local is UTC, since replicas must not depend on their hosts' zones.
		if name := m[1] + m[2]; name != "Local" {
			var err error
			if zone, err = time.LoadLocation(name); err != nil {
				return nil, invalid("Cron", "%q is not a cron schedule: %v", spec, err)
			}
		}
	}
	switch word := strings.ToLower(text); {
	case strings.HasPrefix(word, "@every "):
		return nil, invalid("Cron", "%q counts from the start of a process, so replicas would disagree: give a period instead", spec)
	case word == "@reboot":
		return nil, invalid("Cron", "%q names no time that replicas could agree on: for a new seed at each start, give the pool no secret", spec)
	case cronWords[word] != "":
		text = cronWords[word]
	}
	// In cronie, a leading hyphen only keeps a job out of the system log.
	c, err := parseCronFields(strings.TrimPrefix(text, "-"))
	if err != nil {
		return nil, invalid("Cron", "%q is not a cron schedule: %v", spec, err)
	}
	c.zone = zone
	return c, nil
}

func parseCronFields(text string) (*cron, error) {
	fields := strings.Fields(text)
	if len(fields) != len(cronFields) {
		return nil, errors.New("give five fields (minute, hour, day of the month, month, day of the week), or a word such as @daily")
	}
	// What ~ leaves to chance comes from the text, so that replicas agree.
	chance := sha256.Sum256([]byte(text))
	var sets [len(cronFields)]cronSet
	var starred [len(cronFields)]bool
	for i, f := range cronFields {
		for item := range strings.FieldsFuncSeq(fields[i], func(r rune) bool { return r == ',' }) {
			set, star, err := f.parse(item, int(binary.BigEndian.Uint16(chance[2*i:])))
			if err != nil {
				return nil, fmt.Errorf("%s: %w", f.name, err)
			}
			sets[i], starred[i] = sets[i]|set, starred[i] || star
		}
	}
	return &cron{
		minutes: sets[0], hours: sets[1], days: sets[2], months: sets[3], weekdays: sets[4] | sets[4]>>7,
		eitherDay: !starred[2] && !starred[4],
	}, nil
}

// parse reads one item of a list. star is set for * without a step above 1.
func (f cronField) parse(item string, chance int) (set cronSet, star bool, err error) {
	span, stepText, stepped := strings.Cut(item, "/")
	step := int64(1)
	if stepped {
		if step, err = strconv.ParseInt(stepText, 10, 64); err != nil || step < 1 {
			return 0, false, fmt.Errorf("the step %q is not a whole number above 0", stepText)
		}
	}

	low, high := f.first, f.last
	from, to, random := strings.Cut(span, "~")
	random = random && !strings.Contains(from, "-") // whatever follows *- is ignored
	ranged := random
	if !random {
		from, to, ranged = strings.Cut(span, "-")
	}
	star = !random && (from == "*" || from == "?")
	if !star && (from != "" || !random) {
		if low, err = f.value(from); err != nil {
			return 0, false, err
		}
	}
	switch {
	case star, random && to == "":
	case ranged:
		if high, err = f.value(to); err != nil {
			return 0, false, err
		}
	case !stepped || low > high:
		high = low
	}
	if high == 0 && low > 0 && f.greatest > f.last { // as in fri-sun
		high = f.greatest
	}
	switch {
	case low > high:
		return 0, false, fmt.Errorf("the range %q runs backwards: write it as two ranges with a comma", span)
	case random && stepped:
		low += chance % int(min(step, int64(high-low+1)))
	case random:
		low += chance % (high - low + 1)
		high = low
	}

	for v := low; v <= high; v++ {
		if int64(v-low)%step == 0 {
			set |= 1 << v
		}
	}
	return set, star && step == 1, nil
}

// value reads a number, or three or more letters of a name.
func (f cronField) value(text string) (int, error) {
	for i, name := range f.names {
		if len(text) >= 3 && strings.HasPrefix(name, strings.ToLower(text)) {
			return f.first + i, nil
		}
	}
	v, err := strconv.Atoi(text)
	if err != nil || v < 0 || v > f.greatest {
		return 0, fmt.Errorf("%q is not a value from %d to %d", text, f.first, f.greatest)
	}
	return v, nil
}
