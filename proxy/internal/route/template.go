package route

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

type variable uint8

const (
	literal variable = iota
	clientIP
	scheme
	hostname
	hostAndPort
	requestID
	uri
	uriPath
	uriRest
	uriQuery
)

var variableNames = []string{"", "client_ip", "scheme", "host", "hostport", "request_id", "uri", "path", "rest", "query"}

const (
	maxTemplateBytes = 4 << 10
	maxVariables     = 16
)

var (
	errBrace        = errors.New(`has a brace that is not part of a {variable}; write "{{" or "}}" for the character`)
	errLongTemplate = errors.New("has more than 4 KiB, or more than 16 variables")
)

type part struct {
	variable variable
	text     []byte // of a literal
	segments int    // that uriRest leaves out
}

// Template is a text with places for what is known of a request. What fills them
// is never read as a template again.
type Template []part

// Literal returns the template that is just text.
func Literal(text string) Template { return Template{{text: []byte(text)}} }

// ParseTemplate reads a template for a route with this path prefix. Its errors
// quote only names, since the rest may be a credential.
func ParseTemplate(text, pathPrefix string) (Template, error) {
	if len(text) > maxTemplateBytes {
		return nil, errLongTemplate
	}
	var t Template
	var plain []byte
	variables := 0
	for text != "" {
		c := text[0]
		name, rest, closed := strings.Cut(text[1:], "}")
		switch v := slices.Index(variableNames, name); {
		case c != '{' && c != '}':
			plain, text = append(plain, c), text[1:]
		case len(text) > 1 && text[1] == c:
			plain, text = append(plain, c), text[2:]
		case c == '}' || !closed || len(name) > 32 || !http1.IsToken([]byte(name)):
			return nil, errBrace
		case v < 0:
			return nil, fmt.Errorf("has the unknown variable {%s}; there are {%s}", name, strings.Join(variableNames[1:], "}, {"))
		default:
			if variables++; variables > maxVariables {
				return nil, errLongTemplate
			}
			if len(plain) > 0 {
				t = append(t, part{text: plain})
			}
			t, plain, text = append(t, part{variable: variable(v), segments: Segments(pathPrefix)}), nil, rest
		}
	}
	if len(plain) > 0 || len(t) == 0 {
		t = append(t, part{text: plain})
	}
	return t, nil
}

// IsHost reports whether the template gives nothing but a host.
func (t Template) IsHost() bool {
	return !slices.ContainsFunc(t, func(p part) bool {
		return p.variable != hostname && p.variable != hostAndPort && (len(p.text) == 0 || !ValidHost(p.text))
	})
}

// expand fills in t. The result lasts until the next Reset.
func (o *Origin) expand(t Template) []byte {
	if len(t) == 1 {
		return o.valueOf(t[0])
	}
	var few [8][]byte
	values := few[:0]
	for _, p := range t {
		values = append(values, o.valueOf(p)) // which may itself use the scratch space
	}
	from := len(o.scratch)
	for _, value := range values {
		o.scratch = append(o.scratch, value...)
	}
	return http1.TrimSpace(o.scratch[from:])
}

func (o *Origin) valueOf(p part) []byte {
	from := len(o.scratch)
	switch p.variable {
	case literal:
		return p.text
	case clientIP:
		return o.Client
	case scheme:
		o.scratch = append(o.scratch, o.scheme...)
	case hostname:
		o.scratch = appendHostname(o.scratch, o.host)
	case hostAndPort:
		return o.host
	case requestID:
		if o.id == nil {
			var random [16]byte
			binary.BigEndian.PutUint64(random[:], rand.Uint64())
			binary.BigEndian.PutUint64(random[8:], rand.Uint64())
			o.scratch = hex.AppendEncode(o.scratch, random[:])
			o.id = o.scratch[from:]
		}
		return o.id
	case uri:
		return o.target
	case uriPath:
		path, _ := splitTarget(o.target)
		return path
	case uriRest:
		return afterSegments(o.tidy, p.segments)
	case uriQuery:
		_, query := splitTarget(o.target)
		return query
	}
	return o.scratch[from:]
}

// RequestID returns the value of {request_id}, or nothing if no template has used it.
func (o *Origin) RequestID() []byte { return o.id }
