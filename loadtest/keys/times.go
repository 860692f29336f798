package keys

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// ErrNoTime is what [Trace.Time] returns for a line that has no time.
var ErrNoTime = errors.New("no time")

// DateOrder says how to read a date such as 01/02/2026.
type DateOrder string

// The orders of a date that does not start with its year.
const (
	DayFirst   DateOrder = "dmy"
	MonthFirst DateOrder = "mdy"
)

// timeNames lists what logs and exports call a request's time, the best first.
var timeNames = foldedNames(`start_time StartUTC StartLocal EdgeStartTimestamp request_creation_time msec timestamp ts
	time_iso8601 time_local datetime time time_utc event_time TimeGenerated created_at logged_at date`)

var dateCell = source{folded: foldedNames("date day")}

// Time returns when the log says that the request of the last call of Next was
// made. A time without a zone is taken to be in UTC. The error is ErrNoTime, or
// else names the line and what is wrong with its time.
func (t *Trace) Time() (time.Time, error) {
	e, first := &t.entry, ErrNoTime
	for text := range t.timeTexts {
		at, err := t.clock.parse(text)
		if date := e.named(&dateCell).value; errors.Is(err, errNoDate) && len(date) > 0 {
			text = slices.Concat(date, []byte(" "), text)
			at, err = t.clock.parse(text)
		}
		if err != nil && e.row {
			if serial, ok := serialTime(string(text)); ok {
				return serial, nil
			}
		}
		if err == nil {
			return at, nil
		}
		if errors.Is(first, ErrNoTime) {
			first = &timeError{t.current, string(text), err}
		}
	}
	return time.Time{}, first
}

// timeTexts yields what may be the time of t.entry, the likeliest first.
func (t *Trace) timeTexts(yield func([]byte) bool) {
	e := &t.entry
	offer := func(text []byte) bool { return len(logged(text)) == 0 || yield(text) }
	if t.timeField != nil {
		offer(e.named(t.timeField).value)
		return
	}
	if !offer(e.time) {
		return
	}
	for i := range timeNames {
		if !offer(e.named(&source{folded: timeNames[i : i+1]}).value) {
			return
		}
	}
	offer(leadingTime(e.prefix))
}

// leadingTime returns the time that syslog, a console or a container runtime puts
// at the start of a line: all up to the end of the first word with a colon.
func leadingTime(prefix []byte) []byte {
	if bytes.HasPrefix(prefix, []byte("<")) { // syslog's priority, and the version of RFC 5424
		_, prefix, _ = bytes.Cut(prefix, []byte(">"))
		prefix = bytes.TrimPrefix(prefix, []byte("1 "))
	}
	colon := bytes.IndexByte(prefix, ':')
	if colon < 1 || !isNumber(prefix[colon-1:colon]) {
		return nil
	}
	if end := bytes.IndexAny(prefix[colon:], " \t"); end >= 0 {
		return prefix[:colon+end]
	}
	return prefix
}

type timeError struct {
	line  int64
	text  string
	cause error
}

func (e *timeError) Error() string {
	return fmt.Sprintf("line %d has the time %.40q, which %v", e.line, e.text, e.cause)
}

// The reasons for which a time cannot be used.
var (
	errTimeForm  = errors.New("is in no known form: write it as 2026-01-31T23:59:59Z or as Unix time, or name another field with --trace-time")
	errNoDate    = errors.New("has no date")
	errTimeRange = errors.New("is not between the years 1970 and 2200")
	errDateOrder = errors.New("may start with the day or with the month: give --trace-dates dmy or mdy")
)

var (
	dateLayouts = []string{
		"2006-1-2", "2/Jan/2006", "2006/1/2", "2006.1.2", "2.1.2006", "2.1.06", "2-Jan-2006", "2-Jan-06",
		"2 Jan 2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006", "Mon, 2 Jan 2006", "Jan 2",
	}
	orderedLayouts = map[DateOrder][]string{
		DayFirst:   {"2/1/2006", "2/1/06", "2-1-2006"},
		MonthFirst: {"1/2/2006", "1/2/06", "1-2-2006"},
	}
	// time.Parse takes a fraction after the seconds, whatever the layout.
	clockLayouts = func() (layouts []string) {
		for _, clock := range []string{"15:04:05", "15:04", "3:04:05PM", "3:04PM"} {
			layouts = append(layouts, clock+"Z07:00", clock+"Z0700", clock, clock+"Z07")
		}
		return layouts
	}()
)

// clock parses the times of one log. It remembers the last line's date and layout,
// which the next line nearly always shares.
type clock struct {
	order    DateOrder // given, or else shown by a date such as 31/01/2026
	dateText string
	date     time.Time
	dateErr  error
	layout   string
}

func (c *clock) parse(text []byte) (time.Time, error) {
	s := strings.Trim(string(text), "[] \t'")
	colon := strings.IndexByte(s, ':')
	if colon < 0 {
		return unixTime(s)
	}
	start := len(strings.TrimRight(s[:colon], "0123456789"))
	if colon-start == 4 { // the colon follows the year, as in 31/Jan/2026:23:59:59
		start = colon + 1
	}
	date := strings.TrimRight(s[:start], "Tt :,_@")
	if date == "" {
		return time.Time{}, errNoDate
	}
	if date != c.dateText {
		c.dateText = date
		c.date, c.dateErr = c.parseDate(strings.Join(strings.Fields(date), " "))
	}
	if c.dateErr != nil {
		return time.Time{}, c.dateErr
	}
	of, ok := c.parseTimeOfDay(s[start:])
	if !ok {
		return time.Time{}, errTimeForm
	}
	_, offset := of.Zone()
	year, month, day := c.date.Date()
	return time.Date(year, month, day, of.Hour(), of.Minute(), of.Second(), of.Nanosecond(), time.FixedZone("", offset)), nil
}

func (c *clock) parseDate(s string) (time.Time, error) {
	if date, ok := serialTime(s); ok {
		return date, nil
	}
	date, known := parseAny(dateLayouts, s)
	if !known && c.order != "" {
		date, known = parseAny(orderedLayouts[c.order], s)
	} else if !known {
		dmy, dayFirst := parseAny(orderedLayouts[DayFirst], s)
		mdy, monthFirst := parseAny(orderedLayouts[MonthFirst], s)
		switch known = dayFirst || monthFirst; {
		case dayFirst && monthFirst && !dmy.Equal(mdy):
			return date, errDateOrder
		case dayFirst && monthFirst:
			date = dmy
		case dayFirst:
			date, c.order = dmy, DayFirst
		case monthFirst:
			date, c.order = mdy, MonthFirst
		}
	}
	switch {
	case !known:
		return date, errTimeForm
	case date.Year() == 0: // syslog writes none
		return date.AddDate(time.Now().Year(), 0, 0), nil
	case date.Year() < 1970 || date.Year() > 2200:
		return date, errTimeRange
	}
	return date, nil
}

// parseTimeOfDay passes over the name of a zone, since names such as CST are ambiguous.
func (c *clock) parseTimeOfDay(s string) (time.Time, bool) {
	words := strings.Fields(strings.ToUpper(s))
	if last := len(words) - 1; last > 0 && len(words[last]) > 2 && strings.Trim(words[last], "ABCDEFGHIJKLMNOPQRSTUVWXYZ") == "" {
		words = words[:last]
	}
	s = strings.Join(words, "")
	if of, err := time.ParseInLocation(c.layout, s, time.UTC); err == nil && s != "" {
		return of, true
	}
	for _, c.layout = range clockLayouts {
		if of, err := time.ParseInLocation(c.layout, s, time.UTC); err == nil {
			return of, true
		}
	}
	return time.Time{}, false
}

func parseAny(layouts []string, s string) (time.Time, bool) {
	for _, layout := range layouts {
		if at, err := time.Parse(layout, s); err == nil {
			return at, true
		}
	}
	return time.Time{}, false
}

// serialTime reads the days since 30 December 1899 that a spreadsheet writes for a
// cell that has lost its format. It takes those from the year 2000 to 2099.
func serialTime(s string) (time.Time, bool) {
	const unixEpoch, millisPerDay = 25569, 24 * 60 * 60 * 1000
	days, err := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64)
	if err != nil || !(days >= 36526 && days < 73051) {
		return time.Time{}, false
	}
	return time.UnixMilli(int64(math.Round((days - unixEpoch) * millisPerDay))).UTC(), true
}

// unixTime tells seconds, milliseconds, microseconds and nanoseconds apart by their
// size. A number that is none of them from 2001 to 2096 is likelier a duration.
func unixTime(s string) (time.Time, error) {
	n, err := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64)
	for perSecond := 1.0; err == nil && perSecond <= 1e9; perSecond *= 1e3 {
		if seconds := n / perSecond; seconds >= 1e9 && seconds < 4e9 {
			return time.UnixMicro(int64(math.Round(seconds * 1e6))).UTC(), nil
		}
	}
	return time.Time{}, errTimeForm
}
