package route

import (
	"bytes"
	"fmt"
	"strings"

	"kwise/proxy/internal/http1"
)

type sourceKind uint8

const (
	fromIP sourceKind = iota
	fromPath
	fromURI
	fromHost
	fromNowhere
	fromHeader
	fromCookie
	fromQuery
)

var sourceNames = []string{"ip", "path", "uri", "host", "none", "header", "cookie", "query"}

// Source is a part of a request that can be its key. The zero Source is the
// client's address.
type Source struct {
	kind sourceKind
	name string // in lower case for a header
}

// NoSource is never present. It says that a request may go without a key.
var NoSource = Source{kind: fromNowhere}

// ParseSource reads a source as the configuration spells it.
func ParseSource(s string) (Source, error) {
	word, name, named := strings.Cut(s, ":")
	word, name = strings.ToLower(strings.TrimSpace(word)), strings.TrimSpace(name)
	for i, known := range sourceNames {
		source := Source{sourceKind(i), name}
		switch {
		case word != known:
			continue
		case source.kind < fromHeader && named:
			return Source{}, fmt.Errorf("key source %q takes no name", word)
		case source.kind >= fromHeader && name == "":
			return Source{}, fmt.Errorf("key source %q needs a name, as in %s:id", word, word)
		case (source.kind == fromHeader || source.kind == fromCookie) && !http1.IsToken([]byte(name)):
			return Source{}, fmt.Errorf("%q is not a valid %s name", name, word)
		case source.kind == fromHeader:
			source.name = strings.ToLower(name)
		}
		return source, nil
	}
	return Source{}, fmt.Errorf("unknown key source %q: use ip, path, uri, host, header:NAME, cookie:NAME, query:NAME or none", s)
}

// String returns a form that ParseSource reads.
func (k Source) String() string {
	if k.kind < fromHeader {
		return sourceNames[k.kind]
	}
	return sourceNames[k.kind] + ":" + k.name
}

// Parameter returns the name of the query parameter that the source is, if any.
func (k Source) Parameter() (name string, ok bool) { return k.name, k.kind == fromQuery }

// Key returns the first source that is present in r, or nothing for a keyless
// request. It lasts until the next Reset.
func (o *Origin) Key(r *http1.Request, sources []Source) (key []byte) {
	for _, source := range sources {
		from := len(o.scratch)
		switch source.kind {
		case fromIP:
			key = o.Client
		case fromPath:
			key, _ = splitTarget(r.Target)
		case fromURI:
			key = r.Target
		case fromHost:
			o.scratch = appendHostname(o.scratch, r.Host)
			key = o.scratch[from:]
		case fromHeader:
			key = o.headerKey(r, source.name)
		case fromCookie:
			key = findCookie(r.Fields, source.name, nil)
		case fromQuery:
			_, query := splitTarget(r.Target)
			value, _ := nextParameter(query, source.name)
			o.scratch = appendUnescaped(o.scratch, value, inQuery)
			key = o.scratch[from:]
		}
		if len(key) > 0 {
			break
		}
	}
	return key
}

func (o *Origin) headerKey(r *http1.Request, name string) []byte {
	if name == "host" {
		return r.Host
	}
	for i := range r.Fields {
		switch f := &r.Fields[i]; {
		case !f.Is(name):
		case f.Kind.Forwarding() && !o.relayed:
			return nil
		case f.Kind == http1.ForwardedFor:
			return o.Client // the rest of the list is the client's to choose
		default:
			return f.Value
		}
	}
	return nil
}

// nextParameter returns the value of the first parameter with this name, still
// escaped, and the query after it.
func nextParameter(query []byte, name string) (value, rest []byte) {
	for len(query) > 0 {
		var pair []byte
		pair, query = http1.NextItem(query, '&')
		parameter, value, _ := bytes.Cut(pair, []byte("="))
		var decoded [64]byte
		if string(appendUnescaped(decoded[:0], parameter, inQuery)) == name {
			return value, query
		}
	}
	return nil, nil
}

// Redact hides the values of a query parameter that serves as a key.
func Redact(target []byte, name string) []byte {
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
