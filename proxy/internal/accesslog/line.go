// Package accesslog formats the line of each request, and writes the lines without
// ever making a request wait. It escapes what it is given, but does not know which
// of it is secret.
package accesslog

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// Log is an access log under one configuration.
type Log struct {
	Queue    *Queue
	Combined bool    // the format, which is JSON otherwise
	Sample   float64 // the share of lines that are kept
}

// Line is what is known of a request. What it lacks is empty.
type Line struct {
	Start, End time.Time

	Client, Method, Host, Target, Referer, UserAgent, RequestID []byte
	Protocol                                                    string

	Status int
	Bytes  int64
	Reason fault.Reason

	Pool, Backend, Diverted string
	Epoch                   uint64
	Attempts                int

	Keyed       bool
	Fingerprint uint64 // of the key
	Key         []byte // if it may be shown
}

// Samples reports whether a line is to be written. A fingerprint is the same on
// every replica, so a sampled key is logged whole.
func (l *Log) Samples(line *Line) bool {
	draw := line.Fingerprint
	if !line.Keyed {
		draw = rand.Uint64()
	}
	return float64(draw>>11) < l.Sample*(1<<53)
}

// Write queues a line, and keeps none of its bytes.
func (l *Log) Write(line *Line) {
	buf := http1.GetBuffer()
	defer buf.Release()
	if l.Combined {
		buf.B = line.appendCombined(buf.B)
	} else {
		buf.B = line.appendJSON(buf.B)
	}
	_, _ = l.Queue.Write(buf.B) // which never fails
}

// details calls text or number for each field that describes the forwarding.
func (l *Line) details(text func(name, value string), number func(name string, value uint64)) {
	text("pool", l.Pool)
	if l.Backend != "" {
		text("backend", l.Backend)
		number("epoch", l.Epoch)
		number("attempts", uint64(l.Attempts))
		text("diverted", l.Diverted)
	}
	text("error", l.Reason.String())
	if l.Keyed {
		text("key_fingerprint", fmt.Sprintf("%016x", l.Fingerprint))
	}
	text("key", string(l.Key))
	text("request_id", string(l.RequestID))
}

func (l *Line) appendMillis(b []byte) []byte {
	return strconv.AppendFloat(b, float64(l.End.Sub(l.Start))/float64(time.Millisecond), 'f', 3, 64)
}

func (l *Line) appendJSON(b []byte) []byte {
	member := func(name string) { b = append(append(append(b, `,"`...), name...), `":`...) }
	number := func(name string, value uint64) {
		member(name)
		b = strconv.AppendUint(b, value, 10)
	}
	text := func(name, value string) {
		if value != "" {
			member(name)
			b = appendJSONString(b, value)
		}
	}
	b = append(l.Start.UTC().AppendFormat(append(b, `{"time":"`...), "2006-01-02T15:04:05.000Z"), '"')
	text("client", string(l.Client))
	text("method", string(l.Method))
	text("host", string(l.Host))
	text("target", string(l.Target))
	text("protocol", l.Protocol)
	number("status", uint64(l.Status))
	number("bytes", uint64(l.Bytes))
	member("duration_ms")
	b = l.appendMillis(b)
	text("referer", string(l.Referer))
	text("user_agent", string(l.UserAgent))
	l.details(text, number)
	return append(b, "}\n"...)
}

// appendJSONString escapes whatever a terminal might act on. A byte that is not
// UTF-8 is written as the code point of the same number.
func appendJSONString(b []byte, s string) []byte {
	b = append(b, '"')
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', s[0])
		case r == utf8.RuneError && size == 1:
			b = fmt.Appendf(b, `\u%04x`, s[0])
		case unicode.IsPrint(r):
			b = append(b, s[:size]...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				b = fmt.Appendf(b, `\u%04x`, unit)
			}
		}
		s = s[size:]
	}
	return append(b, '"')
}

// appendCombined writes the combined format, followed by name=value pairs.
func (l *Line) appendCombined(b []byte) []byte {
	requestLine := ""
	if len(l.Target) > 0 {
		requestLine = strings.Join([]string{string(l.Method), string(l.Target), l.Protocol}, " ")
	}
	b = l.Start.AppendFormat(append(append(b, l.Client...), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	b = appendQuoted(append(b, "] "...), requestLine)
	b = strconv.AppendInt(append(b, ' '), int64(l.Status), 10)
	b = strconv.AppendInt(append(b, ' '), l.Bytes, 10)
	b = appendQuoted(append(b, ' '), string(l.Referer))
	b = appendQuoted(append(b, ' '), string(l.UserAgent))
	b = l.appendMillis(append(b, " duration_ms="...))

	pair := func(name string) { b = append(append(append(b, ' '), name...), '=') }
	l.details(func(name, value string) {
		if value != "" {
			pair(name)
			b = appendQuoted(b, value)
		}
	}, func(name string, value uint64) {
		pair(name)
		b = strconv.AppendUint(b, value, 10)
	})
	return append(b, '\n')
}

// appendQuoted escapes as nginx does, and writes nothing as "-".
func appendQuoted(b []byte, s string) []byte {
	if s == "" {
		s = "-"
	}
	b = append(b, '"')
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			b = fmt.Appendf(b, `\x%02X`, c)
		} else {
			b = append(b, c)
		}
	}
	return append(b, '"')
}
