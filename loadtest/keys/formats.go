package keys

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/netip"
	"unicode/utf8"
)

// Format is a layout of trace lines.
type Format string

// The trace formats.
const (
	List     Format = "list"     // one key a line
	Combined Format = "combined" // common or combined access log, with any further fields
	JSON     Format = "json"     // kwise's JSON access log
)

// Field is the part of a logged request that serves as its key.
type Field string

// The fields of a log. A combined log has no Host, and has Key only if kwise
// wrote it.
const (
	Key  Field = "key" // what kwise routed by: "key", or else "key_fingerprint"
	IP   Field = "ip"
	Path Field = "path"
	URI  Field = "uri" // path and query
	Host Field = "host"
)

// The reasons for which a line is odd.
var (
	errBlank       = errors.New("blank")
	errTooLong     = errors.New("too long")
	errControl     = errors.New("control character in the key")
	errNotCombined = errors.New("not an access log line")
	errNoRequest   = errors.New("no HTTP request")
	errNotJSON     = errors.New("not a JSON object")
	errNotUTF8     = errors.New("not UTF-8")
	errNotRequest  = errors.New("not a line of kwise's access log")
)

// combinedLine holds parts of
//
//	client ident user [time] "request" status bytes ...
type combinedLine struct {
	client, request []byte
	rest            []byte // from the status on
}

func splitCombined(text []byte) (c combinedLine, ok bool) {
	who, rest, ok := bytes.Cut(text, []byte(" ["))
	if !ok {
		return c, false
	}
	c.client, who, _ = bytes.Cut(who, []byte(" "))
	second, others, ok := bytes.Cut(who, []byte(" "))
	if !ok {
		return c, false
	}
	// Apache's vhost_combined puts host:port before the client.
	if bytes.IndexByte(others, ' ') >= 0 {
		if _, err := netip.ParseAddr(string(second)); err == nil {
			c.client = second
		}
	}
	if _, rest, ok = bytes.Cut(rest, []byte(`] "`)); !ok {
		return c, false
	}
	for i := 0; i < len(rest); i++ {
		switch rest[i] {
		case '\\':
			i++
		case '"':
			c.request, c.rest = rest[:i], rest[i+1:]
			return c, startsWithStatus(c.rest)
		}
	}
	return c, false
}

func startsWithStatus(b []byte) bool {
	return len(b) >= 5 && b[0] == ' ' && b[4] == ' ' && len(bytes.Trim(b[1:4], "0123456789")) == 0
}

// combinedKey may overwrite text.
func combinedKey(text []byte, field Field) ([]byte, error) {
	c, ok := splitCombined(text)
	if !ok {
		return nil, errNotCombined
	}
	method, target, _ := bytes.Cut(c.request, []byte(" "))
	if i := bytes.LastIndex(target, []byte(" HTTP/")); i >= 0 {
		target = target[:i]
	}
	// Servers also log "-", or the bytes of a TLS handshake, as a request.
	if len(target) == 0 || bytes.IndexByte(method, '\\') >= 0 {
		return nil, errNoRequest
	}
	switch field {
	case IP:
		return c.client, nil
	case Key:
		return loggedKey(c.rest)
	}
	return targetKey(unescape(target), field), nil
}

// loggedKey reads the name="value" pairs that kwise writes after the user
// agent. It escapes quotes as \x22, so each one here is a delimiter.
func loggedKey(rest []byte) (key []byte, err error) {
	err = errNotRequest
	for len(rest) > 0 {
		var name, value []byte
		var quoted, closed bool
		name, rest, quoted = bytes.Cut(rest, []byte(`"`))
		value, rest, closed = bytes.Cut(rest, []byte(`"`))
		switch {
		case quoted && !closed:
			return nil, errNotRequest
		case bytes.HasSuffix(name, []byte(" key=")):
			return unescape(value), nil
		case bytes.HasSuffix(name, []byte(" key_fingerprint=")):
			key, err = value, nil
		case bytes.Contains(name, []byte(" duration_ms=")):
			err = nil // ours, even if the request had no key
		}
	}
	return key, err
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

func targetKey(target []byte, field Field) []byte {
	if field == Path {
		target, _, _ = bytes.Cut(target, []byte("?"))
	}
	return target
}

func isJSONObject(text []byte) bool {
	return len(text) > 0 && text[0] == '{' && json.Valid(text)
}

func opensJSONDocument(text []byte) bool {
	return string(text) == "[" || string(text) == "{" || bytes.HasPrefix(text, []byte(`[{"`))
}

// jsonKey returns an empty key for a request that was logged without one.
func jsonKey(text []byte, field Field) ([]byte, error) {
	// Decoding would turn every stray byte into U+FFFD, and so merge keys.
	if !utf8.Valid(text) {
		return nil, errNotUTF8
	}
	var entry struct {
		Key         string `json:"key"`
		Fingerprint string `json:"key_fingerprint"`
		Client      string `json:"client"`
		Host        string `json:"host"`
		Target      string `json:"target"`
	}
	if err := json.Unmarshal(text, &entry); err != nil {
		if isJSONObject(text) {
			return nil, errNotRequest
		}
		return nil, errNotJSON
	}
	switch {
	case field == Key && entry.Key != "":
		return []byte(entry.Key), nil
	case field == Key && entry.Fingerprint != "":
		return []byte(entry.Fingerprint), nil
	case entry.Client == "" || entry.Target == "":
		return nil, errNotRequest
	case field == Key:
		return nil, nil
	case field == Host:
		return []byte(entry.Host), nil
	case field == IP:
		if addr, err := netip.ParseAddrPort(entry.Client); err == nil {
			return addr.Addr().AppendTo(nil), nil
		}
		return []byte(entry.Client), nil
	}
	return targetKey([]byte(entry.Target), field), nil
}
