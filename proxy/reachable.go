package proxy

import (
	"net/netip"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

// Always reports whether every request has this source, so that none after it is
// ever used. Only HTTP/1.0 can leave out the host.
func (k KeySource) Always() bool {
	return slices.Contains([]string{"ip", "path", "uri", "host", "header:host"}, k.String())
}

// NeedsTrust reports whether this source is a header that counts only when it
// comes from one of the TrustedProxies.
func (k KeySource) NeedsTrust() bool {
	name, isHeader := strings.CutPrefix(k.String(), "header:")
	return isHeader && http1.NewField(name, "").Kind.Forwarding()
}

// WhyNotAKey says why no request can have this key in a pool with these sources,
// and what to write instead. It is empty if one can, and never quotes the key.
func WhyNotAKey(sources []KeySource, key string) string {
	if len(sources) == 0 {
		sources = []KeySource{{}}
	}
	var reasons []string
	for _, source := range sources {
		why := whyNotFrom(source.String(), key)
		if why == "" {
			return ""
		}
		if reasons = append(reasons, why); source.Always() {
			break
		}
	}
	return strings.Join(reasons, "; and ")
}

func whyNotFrom(source, key string) string {
	kind, _, _ := strings.Cut(source, ":")
	switch {
	case source == "ip" || source == "header:x-forwarded-for":
		return whyNotAnAddress(key)
	case source == "host" && strings.ContainsAny(key, "*/ "):
		return "a host key is one name, with no wildcard, scheme or path: pin each name"
	case source == "host" && (key != strings.ToLower(key) || strings.HasSuffix(key, ".") || strings.LastIndexByte(key, ':') > strings.LastIndexByte(key, ']')):
		return "a host key is in lower case, with no port or final dot: write it so"
	case (kind == "path" || kind == "uri") && (!strings.HasPrefix(key, "/") && key != "*" || strings.Contains(key, " ")):
		return "a " + kind + ` key is as a request sends it: start it with "/", and write a space as %20`
	case kind == "path" && strings.Contains(key, "?"):
		return `a path key ends before "?": drop the query, or set key: uri`
	case kind == "cookie" && strings.Contains(key, ";"):
		return `a cookie key is one cookie's value, which has no ";"`
	case (kind == "cookie" || kind == "header") && key != strings.Trim(key, " \t"):
		return "a " + kind + " key has no space at either end: remove it"
	case source == "none":
		return "the pool has key: none, so give it a key"
	}
	return ""
}

func whyNotAnAddress(key string) string {
	first, _, network := strings.Cut(key, "/")
	addr, err := netip.ParseAddr(first)
	switch {
	case err == nil && network:
		return "an ip key is one address, never a network: pin each address"
	case err != nil:
		return "an ip key is an address, with no port or brackets: write one, or set the pool's key to where this one is found"
	case addr.Unmap().WithZone("").String() != key:
		return "an ip key is in its shortest form, in lower case, and IPv4 without ::ffff: in front: write it so"
	}
	return ""
}

// WhyNotAKey is the function of that name, for a running pool.
func (s *Server) WhyNotAKey(pool, key string) string {
	p := s.current.Load().pool(pool)
	if p == nil {
		return ""
	}
	var sources []KeySource
	for _, source := range p.Keys {
		sources = append(sources, KeySource{source})
	}
	return WhyNotAKey(sources, key)
}
