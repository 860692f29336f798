package keys

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func firstTime(t *testing.T, log string, opts TraceOptions) (time.Time, error) {
	t.Helper()
	trace, err := Open("-", strings.NewReader(log), opts)
	if err == nil {
		_, err = trace.Next()
	}
	if err != nil {
		return time.Time{}, err
	}
	return trace.Time()
}

func TestEveryLogGivesItsTime(t *testing.T) {
	want := time.Date(2030, 2, 3, 10, 0, 0, 0, time.UTC)
	logs := map[string]string{
		"kwise":                   `{"time":"2030-02-03T10:00:00.120Z","client":"::1","target":"/","duration_ms":1}`,
		"Caddy's ts":              `{"ts":1896343200.4016862,"request":{"uri":"/"}}`,
		"Traefik's":               `{"RequestPath":"/","StartUTC":"2030-02-03T10:00:00.5Z","time":"2030-02-03T10:00:09Z"}`,
		"a duration":              `{"uri":"/","time":0.003,"date":"2030-02-03 10:00:00"}`,
		"a container":             `2030-02-03T10:00:00.1Z stdout F {"uri":"/"}`,
		"rsyslog":                 `2030-02-03T11:00:00.1+01:00 lb1 haproxy[17]: Connect from 192.0.2.1:5 to 10.0.0.1:80 (fe/HTTP)`,
		"a serial date":           "timestamp,path\n47517.4166666667,/a\n",
		"a serial day":            "date,time,path\n47517,10:00:00,/a\n",
		"a column without a name": "time,path,\n2030-02-03T10:00:00Z,/a,\n",
		"AWS, for TLS":            "tls 2.0 2030-02-03T10:00:00 net/lb/01 l1 192.0.2.1:5 10.0.0.1:443 5 2 98 246 - arn:cert - CIPHER tlsv12 - a.example - - -",
	}
	for _, f := range logFormats {
		if strings.Contains(f.line, "2030") {
			logs[f.name] = f.write(2)
		}
	}
	for name, log := range logs {
		if at, err := firstTime(t, log, TraceOptions{}); err != nil || !at.Truncate(time.Second).Equal(want) {
			t.Errorf("%s: got %v, %v", name, at, err)
		}
	}
	for _, log := range []string{listSample, logOf("Traefik JSON"), logOf("quoted CSV")} {
		if _, err := firstTime(t, log, TraceOptions{}); !errors.Is(err, ErrNoTime) {
			t.Errorf("%.40q: got %v, want ErrNoTime", log, err)
		}
	}
}

var timeSpellings = map[string]string{
	"2030-02-13T22:04:05.25Z":          "22:04:05.25",
	"2030-02-13 22:04:05,25":           "22:04:05.25",
	"2030-02-13T23:04:05+01:00":        "22:04:05",
	"2030-02-13 23:04:05+01":           "22:04:05",
	"2030-02-13 17:04:05 -0500 EST":    "22:04:05",
	"2030-02-13 22:04:05 UTC":          "22:04:05",
	"[14/Feb/2030:03:34:05 +0530]":     "22:04:05",
	"Wed, 13 Feb 2030 22:04:05 GMT":    "22:04:05",
	"Feb 13, 2030 @ 22:04:05.250":      "22:04:05.25",
	"13.02.2030 22:04":                 "22:04:00",
	"13/02/2030 22:04:05":              "22:04:05",
	"2/13/30 10:04:05 pm":              "22:04:05",
	"February 13, 2030, 10:04\u202fPM": "22:04:00",
	"1897250645":                       "22:04:05",
	"1897250645,25":                    "22:04:05.25",
	"1897250645250":                    "22:04:05.25",
	"1897250645250000000":              "22:04:05.25",
	"1.89725064525e+09":                "22:04:05.25",
}

func TestSpellingsOfATime(t *testing.T) {
	for text, want := range timeSpellings {
		at, err := new(clock).parse([]byte(text))
		if got := at.UTC().Format("2006-01-02 15:04:05.999"); err != nil || got != "2030-02-13 "+want {
			t.Errorf("%q: got %s, %v", text, got, err)
		}
	}
	at, err := new(clock).parse(leadingTime([]byte("<134>Mar  3 10:00:00 lb1 haproxy[17]: ")))
	if err != nil || at.Format(time.Stamp) != "Mar  3 10:00:00" || at.Year() < 2026 {
		t.Errorf("syslog: got %v, %v", at, err)
	}
}

func TestADoubtfulTimeIsNotGuessed(t *testing.T) {
	const doubtful = "time,path\n01/02/2030 10:00,/a\n"
	for _, c := range []struct {
		log  string
		opts TraceOptions
		want string
	}{
		{doubtful, TraceOptions{}, `line 2 has the time "01/02/2030 10:00", which may start with the day or with the month`},
		{doubtful, TraceOptions{Dates: "DMY"}, "2030-02-01"},
		{doubtful, TraceOptions{Dates: MonthFirst}, "2030-01-02"},
		{doubtful, TraceOptions{Dates: "ymd"}, "use dmy or mdy"},
		{"time,path\n10:00:00,/a\n", TraceOptions{}, "has no date"},
		{"time,path\n250,/a\n", TraceOptions{}, "no known form"},
		{"time,path\n0001-01-01T00:00:00Z,/a\n", TraceOptions{}, "not between the years"},
		{"Zeit,path\n1.2.2030 10:00,/a\n", TraceOptions{Time: "zeit"}, "2030-02-01"},
		{"2030-02-01 10:00,a\n2030-02-01 10:01,b\n", TraceOptions{Field: "2", Time: "1"}, "2030-02-01"},
		{doubtful, TraceOptions{Time: "when"}, `no field "when" for the time`},
		{listSample, TraceOptions{Time: "when"}, "only JSON and CSV"},
	} {
		at, err := firstTime(t, c.log, c.opts)
		got := at.String()
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%q with %+v: got %s, want %s", c.log, c.opts, got, c.want)
		}
	}
}

func FuzzTime(f *testing.F) {
	for text := range timeSpellings {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var c clock
		for _, text := range [][]byte{text, leadingTime(text)} {
			at, err := c.parse(text)
			if err == nil && !time.Unix(0, at.UnixNano()).Equal(at) {
				t.Errorf("%q gives %v, which does not fit in nanoseconds", text, at)
			}
		}
	})
}
