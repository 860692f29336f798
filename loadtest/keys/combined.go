package keys

import (
	"bytes"
	"encoding/hex"
	"net/netip"
)

// readCombined reads the format of nginx, Apache, Traefik and kwise:
//
//	client ident user [time] "request" status bytes "referer" "agent" ...
func readCombined(text []byte, e *entry) error {
	open := bytes.Index(text, []byte(`] "`))
	if open < 0 {
		return errNotLog
	}
	bracket := max(bytes.LastIndex(text[:open], []byte(" [")), 0)
	who := bytes.Fields(text[:bracket])
	request, rest, closed := cutQuoted(text[open+2:])
	if len(who) < 3 || !closed || !startsWithStatus(rest) {
		return errNotLog
	}

	// Syslog and container runtimes write before the client, and so does
	// Apache's vhost_combined, which has host:port there.
	client := 0
	for i := len(who) - 3; i > 0 && client == 0; i-- {
		if _, err := netip.ParseAddr(string(who[i])); err == nil {
			client = i
		}
	}
	if e.set(roleIP, who[client]); client == 1 && !bytes.HasSuffix(who[0], []byte(",")) {
		e.set(roleHost, who[0])
	}
	method, target := cutRequest(request)
	if target == nil {
		return errNoRequest
	}
	e.method, e.time = method, text[bracket+2:open]
	e.setTarget(unescape(target))

	for _, header := range []string{"referer", "user-agent"} {
		if open := bytes.IndexByte(rest, '"'); open >= 0 {
			var value []byte
			value, rest, _ = cutQuoted(rest[open:])
			e.add([]byte(header), unescape(value))
		}
	}
	readOwnPairs(rest, e)
	return nil
}

// cutQuoted takes text that starts with a quote. A backslash escapes.
func cutQuoted(text []byte) (quoted, rest []byte, closed bool) {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return text[1:i], text[i+1:], true
		}
	}
	return nil, nil, false
}

// startsWithStatus allows the "-" and 0 of a request that got no answer.
func startsWithStatus(b []byte) bool {
	b, spaced := bytes.CutPrefix(b, []byte(" "))
	status, _, more := bytes.Cut(b, []byte(" "))
	return spaced && more && (string(status) == "-" || len(status) <= 3 && isNumber(status))
}

func isNumber(b []byte) bool { return len(b) > 0 && len(bytes.Trim(b, "0123456789")) == 0 }

// readOwnPairs reads the name="value" pairs that kwise writes after the user
// agent. It escapes quotes as \x22, so each one here is a delimiter.
func readOwnPairs(rest []byte, e *entry) {
	for len(rest) > 0 {
		var name, value []byte
		var quoted, closed bool
		name, rest, quoted = bytes.Cut(rest, []byte(`"`))
		value, rest, closed = bytes.Cut(rest, []byte(`"`))
		switch {
		case quoted && !closed:
			e.own, e.parts[roleKey].value = false, nil // the key may be what was cut off
		case bytes.HasSuffix(name, []byte(" key=")), bytes.HasSuffix(name, []byte(" key_fingerprint=")):
			e.own, e.parts[roleKey].value = true, unescape(value)
		case bytes.Contains(name, []byte(" duration_ms=")):
			e.own = true // even if the request had no key
		}
		if bytes.HasPrefix(name, []byte(" duration_ms=")) {
			e.pooled = true
		}
		if closed && bytes.HasSuffix(name, []byte(" pool=")) {
			e.pool = unescape(value)
		}
	}
}

// unescape undoes, in place, nginx's \xHH and Apache's \" and \\.
func unescape(b []byte) []byte {
	out := b[:0]
	for i := 0; i < len(b); i++ {
		c := [1]byte{b[i]}
		switch rest := b[i+1:]; {
		case c[0] != '\\' || len(rest) == 0:
		case rest[0] == '"' || rest[0] == '\\':
			c[0] = rest[0]
			i++
		case rest[0] == 'x' && len(rest) >= 3:
			if _, err := hex.Decode(c[:], rest[1:3]); err == nil {
				i += 3
			}
		}
		out = append(out, c[0])
	}
	return out
}
