package proxy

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
	fromHeader
	fromCookie
	fromQuery
)

var sourceNames = []string{"ip", "path", "uri", "host", "header", "cookie", "query"}

// KeySource is a part of a request that can be its key. The zero KeySource is
// the client's address.
type KeySource struct {
	kind sourceKind
	name string // in lower case for a header
}

// ParseKeySource reads one of:
//
//	ip           the client's address, as text
//	path         the target up to "?", as sent
//	uri          the whole target, as sent
//	host         the host name in lower case, without port
//	header:NAME  the first such field's value
//	cookie:NAME  the first such cookie's value, as sent
//	query:NAME   the first such parameter's value, decoded
//
// An empty value counts as absent.
func ParseKeySource(s string) (KeySource, error) {
	word, name, named := strings.Cut(s, ":")
	word, name = strings.ToLower(strings.TrimSpace(word)), strings.TrimSpace(name)
	for i, known := range sourceNames {
		source := KeySource{sourceKind(i), name}
		switch {
		case word != known:
			continue
		case source.kind < fromHeader && named:
			return KeySource{}, fmt.Errorf("key source %q takes no name", word)
		case source.kind >= fromHeader && name == "":
			return KeySource{}, fmt.Errorf("key source %q needs a name, as in %s:id", word, word)
		case (source.kind == fromHeader || source.kind == fromCookie) && !http1.IsToken([]byte(name)):
			return KeySource{}, fmt.Errorf("%q is not a valid %s name", name, word)
		case source.kind == fromHeader:
			source.name = strings.ToLower(name)
		}
		return source, nil
	}
	return KeySource{}, fmt.Errorf("unknown key source %q: use ip, path, uri, host, header:NAME, cookie:NAME or query:NAME", s)
}

// String returns a form that ParseKeySource reads.
func (k KeySource) String() string {
	if k.kind < fromHeader {
		return sourceNames[k.kind]
	}
	return sourceNames[k.kind] + ":" + k.name
}

// findKey returns the first source that is present, or nothing for a keyless
// request.
func (x *exchange) findKey(sources []KeySource) (key []byte) {
	for _, source := range sources {
		from := len(x.scratch)
		switch source.kind {
		case fromIP:
			key = x.origin.text
		case fromPath:
			key, _ = splitTarget(x.req.target)
		case fromURI:
			key = x.req.target
		case fromHost:
			x.scratch = appendHostname(x.scratch, x.req.host)
			key = x.scratch[from:]
		case fromHeader:
			key = x.headerKey(source.name)
		case fromCookie:
			key = cookieValue(x.req.fields, source.name)
		case fromQuery:
			_, query := splitTarget(x.req.target)
			value, _ := nextParameter(query, source.name)
			x.scratch = appendUnescaped(x.scratch, value, inQuery)
			key = x.scratch[from:]
		}
		if len(key) > 0 {
			break
		}
	}
	return key
}

func (x *exchange) headerKey(name string) []byte {
	if name == "host" {
		return x.req.host
	}
	for i := range x.req.fields {
		switch f := &x.req.fields[i]; {
		case !f.Is(name):
		case f.Kind.Forwarding() && !x.origin.relayed:
			return nil
		case f.Kind == http1.ForwardedFor:
			return x.origin.text // the rest of the list is the client's to choose
		default:
			return f.Value
		}
	}
	return nil
}

func cookieValue(fields []http1.Field, name string) []byte {
	for i := range fields {
		if !fields[i].Is("cookie") {
			continue
		}
		for list := fields[i].Value; len(list) > 0; {
			var pair []byte
			pair, list = http1.NextItem(list, ';')
			if cookie, value := http1.NextItem(pair, '='); string(cookie) == name {
				return http1.TrimSpace(value)
			}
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
