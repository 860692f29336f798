package route

import (
	"bytes"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

var forwardedPrefix = []byte("X-Forwarded-Prefix")

// Segments returns the number of segments in a ValidPrefix.
func Segments(pathPrefix string) int { return strings.Count(decodePrefix(pathPrefix), "/") }

// Mount is a path prefix that the backend does not see.
type Mount struct {
	segments int
	prefix   []byte // as a URL spells it, or nil if it is not put back
}

// NewMount strips a ValidPrefix. With restore, it also tells the backend of the
// prefix, and puts that back in the locations of responses.
func NewMount(pathPrefix string, restore bool) *Mount {
	m := &Mount{segments: Segments(pathPrefix)}
	if restore {
		m.prefix = appendEscaped(nil, []byte(strings.TrimSuffix(pathPrefix, "/")), &urlChars)
	}
	return m
}

// enter returns the target and the fields of a request as it is below the mount.
func (o *Origin) enter(m *Mount, fields []http1.Field) ([]byte, []http1.Field) {
	target := rooted(afterSegments(o.tidy, m.segments))
	for m.segments > 0 && len(target) > 1 && target[1] == '/' {
		target = target[1:] // many servers take "//a" for a site, or redirect to it
	}
	if m.prefix == nil {
		return target, fields
	}
	// Only a trusted proxy's field is still here. It stripped its prefix before ours.
	isPrefix := func(f http1.Field) bool { return f.Is("x-forwarded-prefix") }
	from := len(o.scratch)
	if i := slices.IndexFunc(fields, isPrefix); i >= 0 {
		o.scratch = append(o.scratch, bytes.TrimRight(fields[i].Value, "/")...)
		fields = slices.DeleteFunc(fields, isPrefix)
	}
	o.scratch = append(o.scratch, m.prefix...)
	return target, append(fields, http1.Field{Name: forwardedPrefix, Value: o.scratch[from:], Kind: http1.Forwarded})
}

// RestorePrefix edits the fields of the response to r, from the backend at address,
// so that those which point into the backend point below the mount.
func (o *Origin) RestorePrefix(fields []http1.Field, m *Mount, r *http1.Request, address string) {
	if m.prefix == nil {
		return
	}
	for i := range fields {
		f := &fields[i]
		if !f.Is("location") && !f.Is("content-location") {
			continue
		}
		site, authority, local := splitURL(f.Value)
		if len(site) > 0 && site[0] == '/' && separator(r.Target[1:]) > 0 {
			// Stripping made "/%2Fa" of "/prefix/%2Fa". Decoded and echoed, that path would name a site.
			site, local = nil, f.Value
		}
		switch {
		case len(site) == 0 && (len(local) == 0 || local[0] != '/'):
			continue // relative to a path that has the prefix
		case len(site) == 0, sameAuthority(authority, o.host), sameAuthority(authority, r.Field("x-forwarded-host")):
		case sameAuthority(authority, r.Host), sameAuthority(authority, []byte(address)):
			site = nil // the client does not know the backend by that name
		default:
			continue
		}
		from := len(o.scratch)
		o.scratch = append(o.scratch, site...)
		if !hasPrefix(local, m.prefix) && !hasPrefix(local, r.Field("x-forwarded-prefix")) {
			o.scratch = append(o.scratch, m.prefix...)
		}
		o.scratch = append(o.scratch, rooted(local)...)
		f.Value = o.scratch[from:]
	}
}

// hasPrefix recognises a backend that has put the prefix back itself.
func hasPrefix(local, prefix []byte) bool {
	rest, ok := bytes.CutPrefix(local, prefix)
	return ok && len(prefix) > 0 && (len(rest) == 0 || strings.IndexByte("/?#;", rest[0]) >= 0)
}

// splitURL cuts a reference after its authority, if it has one for HTTP.
func splitURL(url []byte) (site, authority, local []byte) {
	before, rest, found := bytes.Cut(url, []byte("//"))
	if !found || len(before) > 0 && !http1.EqualLower(before, "http:") && !http1.EqualLower(before, "https:") {
		return nil, nil, url
	}
	end := bytes.IndexAny(rest, "/?#")
	if end < 0 {
		end = len(rest)
	}
	return url[:len(url)-len(rest)+end], rest[:end], rest[end:]
}

func sameAuthority(a, b []byte) bool {
	withoutDefault := func(host []byte) []byte {
		return bytes.TrimSuffix(bytes.TrimSuffix(host, []byte(":80")), []byte(":443"))
	}
	return len(a) > 0 && bytes.EqualFold(withoutDefault(a), withoutDefault(b))
}
