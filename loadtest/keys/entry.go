package keys

import (
	"bytes"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Field is the part of a logged request that serves as its key. Beside these
// constants, it can be header:NAME, cookie:NAME or query:NAME as in a pool's
// key, the name or number of a column, or a JSON member such as user.id.
type Field string

// The fields that any format may have.
const (
	Key  Field = "key" // what kwise routed by: "key", or else "key_fingerprint"
	IP   Field = "ip"
	Path Field = "path"
	URI  Field = "uri" // path and query
	Host Field = "host"
)

// None is the key of a pool that hashes nothing. It makes every request keyless.
const None Field = "none"

// entry is what one line says. It points into that line.
type entry struct {
	parts [roles]cell // those that its format or its names give a meaning
	cells []cell      // every value that has a name
	own   bool        // kwise wrote it
	row   bool        // of a table, and so a request whatever it lacks
	names []byte      // holds the names of cells

	method []byte // if it came in a request line
	time   []byte // if the format has a place for it
	prefix []byte // what syslog or a console wrote first
	pool   []byte
	pooled bool // an empty pool means that the request reached none
}

// cell is a value under a name. Names are compared folded.
type cell struct{ name, folded, value []byte }

func (e *entry) reset() { *e = entry{cells: e.cells[:0], names: e.names[:0]} }

func (e *entry) set(r role, value []byte) { e.parts[r].value = logged(value) }

func (e *entry) add(name, value []byte) {
	from := len(e.names)
	e.names = appendFolded(append(e.names, name...), name)
	e.cells = append(e.cells, cell{e.names[from : from+len(name)], e.names[from+len(name):], value})
}

// logged returns nothing for what servers write in place of a value.
func logged(value []byte) []byte {
	if string(value) == "-" || string(value) == "REDACTED" {
		return nil
	}
	return value
}

// setRequest takes a request line such as "GET /a HTTP/1.1".
func (e *entry) setRequest(line []byte) error {
	method, target := cutRequest(line)
	if target == nil {
		return errNoRequest
	}
	e.method = method
	e.setTarget(target)
	return nil
}

// cutRequest returns nothing for "-", for the bytes of a TLS handshake, and for
// whatever else servers log when there was no request.
func cutRequest(line []byte) (method, target []byte) {
	method, target, _ = bytes.Cut(line, []byte(" "))
	if i := bytes.LastIndex(target, []byte(" HTTP/")); i >= 0 {
		target = target[:i]
	}
	if len(target) == 0 || string(method) == "-" || bytes.ContainsAny(method, `\/`) {
		return nil, nil
	}
	return method, target
}

// setTarget splits a URL, as HTTP/2 requests are logged, into host and URI.
func (e *entry) setTarget(target []byte) {
	for _, scheme := range []string{"http://", "https://", "ws://", "wss://"} {
		if len(target) < len(scheme) || !bytes.EqualFold(target[:len(scheme)], []byte(scheme)) {
			continue
		}
		host := target[len(scheme):]
		end := bytes.IndexAny(host, "/?")
		if end < 0 {
			end = len(host)
		}
		if host, target = host[:end], host[end:]; !bytes.HasPrefix(target, []byte("/")) {
			target = append([]byte("/"), target...)
		}
		e.parts[roleHost] = cell{name: e.parts[roleURI].name, value: host}
	}
	e.parts[roleURI].value = target
}

// source is a Field, ready to be looked up.
type source struct {
	Field
	kind, name string   // of header:NAME and the like; otherwise kind is all of it
	folded     []string // the cells that can hold it, the best first
	column     int      // its number, if it is one
}

func newSource(field Field) source {
	kind, name, named := strings.Cut(strings.TrimSpace(string(field)), ":")
	kind, name = strings.ToLower(kind), strings.TrimSpace(name)
	prefixes, known := cellPrefixes[kind]
	switch {
	case named && known:
		s := source{Field: Field(kind + ":" + name), kind: kind, name: name}
		for _, prefix := range prefixes {
			s.folded = append(s.folded, prefix+fold(name))
		}
		return s
	case !named && slices.Contains([]Field{Key, IP, Path, URI, Host}, Field(kind)):
		return source{Field: Field(kind), kind: kind}
	}
	column, _ := strconv.Atoi(string(field))
	return source{Field: field, column: column, name: string(field), folded: []string{fold(string(field))}}
}

var cookieHeader = newSource("header:Cookie")

// find returns a source's value as a pool would read it from the request.
func (e *entry) find(s *source) cell {
	switch {
	case s.kind == string(Key):
		return e.parts[roleKey]
	case s.kind == string(URI):
		return e.parts[roleURI]
	case s.kind == string(Path):
		c := e.parts[roleURI]
		c.value, _, _ = bytes.Cut(c.value, []byte("?"))
		return c
	case s.kind == string(Host):
		c := e.parts[roleHost]
		c.value = bytes.ToLower(withoutPort(c.value))
		return c
	case s.kind == string(IP), s.kind == "header" && strings.EqualFold(s.name, "X-Forwarded-For"):
		c := e.parts[roleIP]
		c.value = address(c.value)
		return c
	case s.kind == "header" && strings.EqualFold(s.name, "Host"):
		return e.parts[roleHost]
	}

	c := e.named(s)
	switch {
	case len(c.value) > 0:
	case s.kind == "cookie":
		c = e.named(&cookieHeader)
		c.value = cookie(c.value, s.name)
	case s.kind == "query":
		c = e.parts[roleURI]
		c.value = parameter(c.value, s.name)
	}
	if s.kind != "" {
		c.value = logged(c.value)
	}
	return c
}

func (e *entry) named(s *source) cell {
	if i := slices.IndexFunc(e.cells, func(c cell) bool { return s.kind == "" && s.name != "" && string(c.name) == s.name }); i >= 0 {
		return e.cells[i]
	}
	for _, name := range s.folded {
		if i := slices.IndexFunc(e.cells, func(c cell) bool { return string(c.folded) == name }); i >= 0 {
			return e.cells[i]
		}
	}
	if e.row && s.column >= 1 && s.column <= len(e.cells) {
		return e.cells[s.column-1]
	}
	return cell{}
}

func withoutPort(hostport []byte) []byte {
	if _, port, err := net.SplitHostPort(string(hostport)); err == nil {
		return hostport[:len(hostport)-len(port)-1]
	}
	return hostport
}

// address spells a client as the proxy does. Of a list of forwarders it takes
// the last, which is the one that the server saw.
func address(client []byte) []byte {
	client = bytes.TrimSpace(client[bytes.LastIndexByte(client, ',')+1:])
	if bytes.IndexByte(client, ':') < 0 {
		return client
	}
	bare := bytes.Trim(withoutPort(client), "[]")
	if addr, err := netip.ParseAddr(string(bare)); err == nil {
		return addr.Unmap().AppendTo(nil)
	}
	return bare
}

func cookie(header []byte, name string) []byte {
	for pair := range bytes.SplitSeq(header, []byte(";")) {
		if n, value, _ := bytes.Cut(pair, []byte("=")); string(bytes.TrimSpace(n)) == name {
			return bytes.TrimSpace(value)
		}
	}
	return nil
}

func parameter(uri []byte, name string) []byte {
	decoded := func(b []byte) string {
		if s, err := url.QueryUnescape(string(b)); err == nil {
			return s
		}
		return string(b)
	}
	_, query, _ := bytes.Cut(uri, []byte("?"))
	for pair := range bytes.SplitSeq(query, []byte("&")) {
		if n, value, _ := bytes.Cut(pair, []byte("=")); decoded(n) == name {
			return []byte(decoded(value))
		}
	}
	return nil
}
