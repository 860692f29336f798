package route

import "kwise/proxy/internal/http1"

// findCookie returns the first value of a cookie that accept allows, as sent. A nil
// accept allows any.
func findCookie(fields []http1.Field, name string, accept func(value []byte) bool) []byte {
	for i := range fields {
		if !fields[i].Is("cookie") {
			continue
		}
		for list := fields[i].Value; len(list) > 0; {
			var pair []byte
			pair, list = http1.NextItem(list, ';')
			cookie, value := http1.NextItem(pair, '=')
			if value = http1.TrimSpace(value); string(cookie) == name && (accept == nil || accept(value)) {
				return value
			}
		}
	}
	return nil
}

var (
	setCookie = []byte("Set-Cookie")

	// A shared cache may store a Set-Cookie (RFC 9111, 7.3). It would hand this one
	// to other clients, and so move their sessions.
	cachePrivately = http1.NewField("Cache-Control", "private")
	noStore        = []byte("no-store")
)

// overridesCacheControl reports whether a CDN that finds this field ignores
// Cache-Control: Surrogate-Control, or a targeted one such as CDN-Cache-Control
// (RFC 9213).
func overridesCacheControl(f *http1.Field) bool {
	const targeted = "-cache-control"
	return f.Is("surrogate-control") || http1.EqualLower(f.Name[max(len(f.Name)-len(targeted), 0):], targeted)
}

// SessionCookie is the cookie that keeps a client on one backend.
type SessionCookie struct {
	Name string

	// OverHTTP and OverHTTPS are what follows its value in Set-Cookie.
	OverHTTP, OverHTTPS string

	Renewed bool // by every response
}

// Session is what one request said of its session. One that is reused allocates
// nothing.
type Session struct {
	token []byte // empty if it has none that is honoured
	https bool
	value []byte
}

// Read returns the token in r, before r is rewritten. A browser sends one cookie for
// each path and domain that matches, so it looks at all of that name.
func (s *Session) Read(c *SessionCookie, r *http1.Request, from *Origin, honoured func(token []byte) bool) []byte {
	s.token, s.https = append(s.token[:0], findCookie(r.Fields, c.Name, honoured)...), from.scheme == HTTPS
	return s.token
}

// Answer adds the cookie to a response from the backend that token names, unless
// the client has it already.
func (s *Session) Answer(c *SessionCookie, fields []http1.Field, token string) []http1.Field {
	if token == "" || token == string(s.token) && !c.Renewed {
		return fields
	}
	for i := range fields {
		if overridesCacheControl(&fields[i]) {
			fields[i].Value = noStore
		}
	}
	attributes := c.OverHTTP
	if s.https {
		attributes = c.OverHTTPS
	}
	s.value = append(append(append(append(s.value[:0], c.Name...), '='), token...), attributes...)
	return append(fields, http1.Field{Name: setCookie, Value: s.value}, cachePrivately)
}
