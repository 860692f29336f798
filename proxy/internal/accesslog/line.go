// Package accesslog formats the line of each request, and writes the lines without
// ever making a request wait. It escapes what it is given, but does not know which
// of it is secret.
package accesslog

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// Log is an access log under one configuration.
type Log struct {
	Queue    *Queue
	Combined bool    // the format, which is JSON otherwise
	Sample   float64 // the share of lines that are kept

	second atomic.Pointer[second] // that the latest line began in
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
		buf.B = line.appendCombined(buf.B, l.clock(line.Start))
	} else {
		buf.B = line.appendJSON(buf.B, l.clock(line.Start))
	}
	_, _ = l.Queue.Write(buf.B) // which never fails
}

// second is a time as the log's format prints it, which many lines share.
type second struct {
	unix int64
	text []byte
}

func (l *Log) clock(t time.Time) []byte {
	s := l.second.Load()
	if s == nil || s.unix != t.Unix() {
		if s = (&second{unix: t.Unix()}); l.Combined {
			s.text = t.AppendFormat(nil, "02/Jan/2006:15:04:05 -0700")
		} else {
			s.text = t.UTC().AppendFormat(nil, "2006-01-02T15:04:05")
		}
		l.second.Store(s)
	}
	return s.text
}

func (l *Line) appendJSON(b, clock []byte) []byte {
	b = append(append(b, `{"time":"`...), clock...)
	b = append(appendThousandths(b, l.Start.Nanosecond()/1e6), `Z"`...)
	const f = asJSON
	b = appendText(b, f, "client", l.Client)
	b = appendText(b, f, "method", l.Method)
	b = appendText(b, f, "host", l.Host)
	b = appendText(b, f, "target", l.Target)
	b = appendText(b, f, "protocol", l.Protocol)
	b = strconv.AppendInt(f.name(b, "status"), int64(l.Status), 10)
	b = strconv.AppendInt(f.name(b, "bytes"), l.Bytes, 10)
	b = l.appendDuration(b, f)
	b = appendText(b, f, "referer", l.Referer)
	b = appendText(b, f, "user_agent", l.UserAgent)
	return append(l.appendDetails(b, f), "}\n"...)
}

// appendCombined writes the combined format, followed by name=value pairs.
func (l *Line) appendCombined(b, clock []byte) []byte {
	b = append(append(append(append(b, l.Client...), " - - ["...), clock...), "] "...)
	if len(l.Target) > 0 {
		b = append(appendEscaped(append(b, '"'), l.Method), ' ')
		b = append(append(append(appendEscaped(b, l.Target), ' '), l.Protocol...), '"')
	} else {
		b = appendQuoted(b, "")
	}
	b = strconv.AppendInt(append(b, ' '), int64(l.Status), 10)
	b = strconv.AppendInt(append(b, ' '), l.Bytes, 10)
	b = appendQuoted(append(b, ' '), l.Referer)
	b = appendQuoted(append(b, ' '), l.UserAgent)
	return append(l.appendDetails(l.appendDuration(b, asPairs), asPairs), '\n')
}

func (l *Line) appendDuration(b []byte, f style) []byte {
	micros := max(l.End.Sub(l.Start)+time.Microsecond/2, 0).Microseconds()
	return appendThousandths(strconv.AppendInt(f.name(b, "duration_ms"), micros/1000, 10), int(micros%1000))
}

func appendThousandths(b []byte, n int) []byte {
	return append(b, '.', byte('0'+n/100), byte('0'+n/10%10), byte('0'+n%10))
}

// appendDetails adds the fields that describe the forwarding.
func (l *Line) appendDetails(b []byte, f style) []byte {
	b = appendText(b, f, "pool", l.Pool)
	if l.Backend != "" {
		b = appendText(b, f, "backend", l.Backend)
		b = strconv.AppendUint(f.name(b, "epoch"), l.Epoch, 10)
		b = strconv.AppendInt(f.name(b, "attempts"), int64(l.Attempts), 10)
		b = appendText(b, f, "diverted", l.Diverted)
	}
	b = appendText(b, f, "error", l.Reason.String())
	if l.Keyed {
		var raw [8]byte
		binary.BigEndian.PutUint64(raw[:], l.Fingerprint)
		b = append(hex.AppendEncode(append(f.name(b, "key_fingerprint"), '"'), raw[:]), '"')
	}
	b = appendText(b, f, "key", l.Key)
	return appendText(b, f, "request_id", l.RequestID)
}
