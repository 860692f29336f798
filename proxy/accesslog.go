package proxy

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"kwise/proxy/internal/http1"
)

// accessLog formats the line of each request.
type accessLog struct {
	AccessLog
	queue *lineQueue
}

// loggedRequest is the part of a request that forwarding may rewrite.
type loggedRequest struct{ host, target, referer, userAgent []byte }

// logLine is a line's fields. Those that a request lacks are empty.
type logLine struct {
	*exchange
	loggedRequest
	fingerprint string
	shownKey    []byte
}

func (l *accessLog) on() bool { return l.Path != "" || l.Writer != nil }

func (l *accessLog) record(x *exchange) {
	line := logLine{exchange: x}
	if x.logged != nil {
		line.loggedRequest = *x.logged
	}
	draw := rand.Uint64()
	if len(x.key) > 0 {
		// The same on every replica, so a sampled key is logged whole.
		draw = x.route.pool.balancer.Fingerprint(x.key)
	}
	if float64(draw>>11) >= l.Sample*(1<<53) {
		return
	}
	if len(x.key) > 0 {
		line.fingerprint = fmt.Sprintf("%016x", draw)
	}
	if x.route != nil && x.route.pool.Balancer.ShowKeys {
		line.shownKey = x.key
	}
	for _, name := range x.snapshot.secretParameters {
		line.target, line.referer = redact(line.target, name), redact(line.referer, name)
	}

	buf := http1.GetBuffer()
	defer buf.Release()
	if l.Format == LogCombined {
		buf.B = line.appendCombined(buf.B)
	} else {
		buf.B = line.appendJSON(buf.B)
	}
	l.queue.add(buf.B)
}

// redact hides the values of a query parameter that serves as a key.
func redact(target []byte, name string) []byte {
	_, query := splitTarget(target)
	var out []byte
	copied := 0
	for len(query) > 0 {
		var value []byte
		if value, query = nextParameter(query, name); len(value) > 0 {
			start := cap(target) - cap(value) // value is a slice of target
			out = append(append(out, target[copied:start]...), "REDACTED"...)
			copied = start + len(value)
		}
	}
	if out == nil {
		return target
	}
	return append(out, target[copied:]...)
}

// details calls text or number for each field that describes the forwarding.
func (l *logLine) details(text func(name, value string), number func(name string, value uint64)) {
	if l.route != nil {
		text("pool", l.route.Pool)
	}
	if l.backend != nil {
		text("backend", l.backend.Name)
		number("epoch", l.pick.Epoch())
		number("attempts", uint64(l.attempts))
		text("diverted", l.pick.Diverted().String())
	}
	text("error", reasons[l.fault.reason].name)
	text("key_fingerprint", l.fingerprint)
	text("key", string(l.shownKey))
}

func (l *logLine) appendMillis(b []byte) []byte {
	return strconv.AppendFloat(b, float64(l.end.Sub(l.start))/float64(time.Millisecond), 'f', 3, 64)
}

func (l *logLine) appendJSON(b []byte) []byte {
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
	b = append(l.start.UTC().AppendFormat(append(b, `{"time":"`...), "2006-01-02T15:04:05.000Z"), '"')
	text("client", string(l.origin.text))
	text("method", string(l.req.method))
	text("host", string(l.host))
	text("target", string(l.target))
	text("protocol", l.req.protocol)
	number("status", uint64(l.status))
	number("bytes", uint64(l.sent))
	member("duration_ms")
	b = l.appendMillis(b)
	text("referer", string(l.referer))
	text("user_agent", string(l.userAgent))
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
func (l *logLine) appendCombined(b []byte) []byte {
	requestLine := ""
	if len(l.target) > 0 {
		requestLine = strings.Join([]string{string(l.req.method), string(l.target), l.req.protocol}, " ")
	}
	b = l.start.AppendFormat(append(append(b, l.origin.text...), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	b = appendQuoted(append(b, "] "...), requestLine)
	b = strconv.AppendInt(append(b, ' '), int64(l.status), 10)
	b = strconv.AppendInt(append(b, ' '), l.sent, 10)
	b = appendQuoted(append(b, ' '), string(l.referer))
	b = appendQuoted(append(b, ' '), string(l.userAgent))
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
