package route

import (
	"bytes"
	"errors"
	"slices"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var (
	errRedirectStart = errors.New(`must start with "http://", "https://", "{scheme}://", "/", {uri}, {path} or {rest}`)
	errRedirectHost  = errors.New("needs a host after its scheme, in which the only variables are {host} and {hostport}")
	errRedirectText  = errors.New("has a space, a backslash or another character that a URL must escape")
	errNoHost        = errors.New("a Host is needed")
)

// What stands unescaped in a URL, and in one value of its query (RFC 3986, 2).
var (
	urlChars   = http1.CharSet("-._~%!$&'()*+,;=:@/?#[]")
	valueChars = http1.CharSet("-._~/")
)

// Redirect is an answer that sends the client elsewhere. Only the Host, and only
// where the template names it, has a say in which site that is.
type Redirect struct {
	Status int

	site  Template // scheme and authority, or nil for the request's own
	local Template // the rest
}

// NewRedirect reads the template of a Location, for a route with this path prefix.
func NewRedirect(to string, status int, pathPrefix string) (*Redirect, error) {
	t, err := ParseTemplate(to, pathPrefix)
	if err != nil {
		return nil, err
	}
	// With a part for each byte of text, the URL can be cut anywhere.
	var parts Template
	for _, p := range t {
		if !within(&urlChars, p.text) {
			return nil, errRedirectText
		}
		if p.variable != literal {
			parts = append(parts, p)
		}
		for i := range p.text {
			parts = append(parts, part{text: p.text[i : i+1]})
		}
	}
	start := 0
	for _, prefix := range []string{"http://", "https://", "{scheme}://", "//"} {
		if len(to) >= len(prefix) && http1.EqualLower([]byte(to[:len(prefix)]), prefix) {
			start = 2 + slices.IndexFunc(parts, func(p part) bool { return string(p.text) == "/" })
		}
	}
	end := start
	for end < len(parts) && !parts[end].endsAuthority() {
		end++
	}
	switch {
	case start == 0 && (end > 0 || len(parts) == 0 || parts[0].startsQuery()):
		return nil, errRedirectStart
	case start > 0 && (end == start || !parts[start:end].IsHost()):
		return nil, errRedirectHost
	}
	return &Redirect{Status: status, site: parts[:end], local: parts[end:]}, nil
}

func (p part) startsQuery() bool { return bytes.ContainsAny(p.text, "?#") }

func (p part) endsAuthority() bool {
	return string(p.text) == "/" || p.startsQuery() || p.variable == uri || p.variable == uriPath || p.variable == uriRest
}

// Location returns where the redirect sends the request from o.
func (o *Origin) Location(r *Redirect) ([]byte, fault.Fault) {
	var site, local []byte
	for _, p := range r.site {
		// A browser would take the first segment of "https:///a" for the host.
		if (p.variable == hostname || p.variable == hostAndPort) && len(appendHostname(nil, o.host)) == 0 {
			return nil, fault.BadRequest.Because(errNoHost)
		}
		site = appendEscaped(site, o.valueOf(p), &urlChars)
	}
	inQuery := false
	for _, p := range r.local {
		if inQuery = inQuery || p.startsQuery(); inQuery && p.variable != literal && p.variable != uriQuery {
			local = appendEscaped(local, o.valueOf(p), &valueChars)
		} else {
			local = appendEscaped(local, o.valueOf(p), &urlChars)
		}
	}
	switch {
	case len(site) == 0:
		local = rooted(bytes.TrimLeft(local, "/")) // "//a" would name a host
	case len(local) > 0 && local[0] != '?' && local[0] != '#':
		local = rooted(local)
	}
	return append(site, local...), fault.Fault{}
}

func appendEscaped(dst, text []byte, plain *[256]bool) []byte {
	const digits = "0123456789ABCDEF"
	for _, c := range text {
		if plain[c] {
			dst = append(dst, c)
		} else {
			dst = append(dst, '%', digits[c>>4], digits[c&15])
		}
	}
	return dst
}
