package keys

import (
	"bytes"
	"encoding/hex"
	"regexp"
)

var (
	haproxyHead    = regexp.MustCompile(`^\[\d\d/\w{3}/\d{4}:[\d:.]+\] \S+ \S+/\S+ [-+\d]+/`)
	haproxyConnect = regexp.MustCompile(`(?:^| )Connect from (\S+):\d+ to \S+ \(\S+/(?:HTTP|TCP)\)$`)
)

// readHAProxy reads, behind any syslog header, the lines of option httplog,
// httpslog and tcplog, and those of no option:
//
//	client:port [time] frontend backend/server timers ... {captures} "request"
//	Connect from client:port to address:port (frontend/mode)
func readHAProxy(text []byte, e *entry) error {
	before, rest := text, []byte(nil)
	for from := 0; !haproxyHead.Match(rest); {
		i := bytes.Index(text[from:], []byte(" ["))
		if i < 0 {
			m := haproxyConnect.FindSubmatch(text)
			if m == nil {
				return errNotLog
			}
			e.set(roleIP, m[1])
			e.prefix = text
			return nil
		}
		from += i + 1
		before, rest = text[:from-1], text[from:]
	}
	e.set(roleIP, beforePort(before[bytes.LastIndexByte(before, ' ')+1:]))
	e.time = rest[1:bytes.IndexByte(rest, ']')]

	// Quotes in the captures and the request are written as #22.
	_, rest, isHTTP := bytes.Cut(rest, []byte(`"`))
	request, _, closed := bytes.Cut(rest, []byte(`"`))
	switch {
	case !isHTTP:
		return nil
	case !closed:
		return errCutShort
	}
	return e.setRequest(unescapeHAProxy(request))
}

// beforePort takes address:port, where an IPv6 address may have no brackets.
func beforePort(b []byte) []byte { return b[:max(bytes.LastIndexByte(b, ':'), 0)] }

// unescapeHAProxy undoes #HH in place.
func unescapeHAProxy(b []byte) []byte {
	out := b[:0]
	for i := 0; i < len(b); i++ {
		c := [1]byte{b[i]}
		if b[i] == '#' && i+2 < len(b) {
			if _, err := hex.Decode(c[:], b[i+1:i+3]); err == nil {
				i += 2
			}
		}
		out = append(out, c[0])
	}
	return out
}

var envoyHead = regexp.MustCompile(`(?:^| )\[(\d{4}-\d\d-\d\dT[\d:.]+Z)\] "`)

// readEnvoy reads Envoy's default format, and Istio's, which adds to it:
//
//	[time] "request" status ... "forwarded-for" "agent" "id" "authority" "upstream" ...
func readEnvoy(text []byte, e *entry) error {
	head := envoyHead.FindSubmatchIndex(text)
	if head == nil {
		return errNotLog
	}
	e.time = text[head[2]:head[3]]
	// Envoy escapes nothing, so the end of the request is known by its protocol.
	text = text[head[1]:]
	from := max(bytes.Index(text, []byte(" HTTP/")), 0)
	end := bytes.IndexByte(text[from:], '"') + from
	if end < from || !startsWithStatus(text[end+1:]) {
		return errNotLog
	}
	last := bytes.LastIndexByte(text, '"')
	if quoted := bytes.Split(text[end:last], []byte(`" "`)); len(quoted) >= 5 {
		quoted = quoted[len(quoted)-5:]
		e.set(roleIP, quoted[0][bytes.LastIndexByte(quoted[0], '"')+1:])
		e.add([]byte("user-agent"), quoted[1])
		e.add([]byte("x-request-id"), quoted[2])
		e.set(roleHost, quoted[3])
	}
	if istio := bytes.Fields(text[last+1:]); len(istio) >= 4 && len(e.parts[roleIP].value) == 0 {
		e.set(roleIP, istio[3])
	}
	return e.setRequest(text[:end])
}

var awsHead = regexp.MustCompile(`^(?:(tls \d\.\d )|[a-z0-9]+ )?(\d{4}-\d\d-\d\dT[\d:.]+Z?) \S+ `)

// readAWS reads the logs of Application, Classic and Network Load Balancers:
//
//	type time balancer client:port target:port 7 numbers "request" "agent" ...
//	time balancer client:port backend:port 7 numbers "request" "agent" ...
//	tls 2.0 time balancer listener client:port destination:port 10 fields domain ...
func readAWS(text []byte, e *entry) error {
	head := awsHead.FindSubmatch(text)
	if head == nil {
		return errNotLog
	}
	e.time, text = head[2], text[len(head[0]):]
	if head[1] != nil {
		fields := bytes.Fields(text)
		if len(fields) < 14 {
			return errNotLog
		}
		e.set(roleIP, beforePort(fields[1]))
		e.set(roleHost, fields[13])
		return nil
	}
	fields := bytes.SplitN(text, []byte(" "), 10)
	if len(fields) < 10 || len(beforePort(fields[0])) == 0 || !bytes.HasPrefix(fields[9], []byte(`"`)) {
		return errNotLog
	}
	request, rest, closed := cutQuoted(fields[9])
	if !closed {
		return errCutShort
	}
	e.set(roleIP, beforePort(fields[0]))
	if string(request) == "- - - " { // a Classic TCP listener
		return nil
	}
	agent, _, _ := cutQuoted(bytes.TrimSpace(rest))
	e.add([]byte("user-agent"), unescape(agent))
	return e.setRequest(unescape(request))
}
