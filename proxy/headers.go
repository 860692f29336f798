package proxy

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

var (
	connectionUpgrade = http1.NewField("Connection", "Upgrade")
	teTrailers        = http1.NewField("TE", "trailers")
)

// rewriteRequest turns the client's request into the backend's. It comes after
// everything that reads the original.
func (x *exchange) rewriteRequest() {
	r := &x.req
	kept, wantsTrailers := r.fields[:0], false
	for _, f := range r.fields {
		switch f.Kind {
		case http1.Other, http1.Trailer:
		case http1.Expect:
			if r.protocol == http10 {
				continue // RFC 9110, 10.1.1
			}
		case http1.Upgrade:
			if r.tunnel == nil {
				continue
			}
		case http1.ForwardedHost, http1.ForwardedProto, http1.Forwarded:
			if !x.origin.relayed {
				continue
			}
		case http1.TE:
			wantsTrailers = wantsTrailers || http1.HasItem(f.Value, "trailers")
			continue
		default:
			continue
		}
		kept = append(kept, f)
	}
	if wantsTrailers {
		kept = append(kept, teTrailers) // gRPC servers insist on it
	}
	if r.tunnel != nil {
		kept = append(kept, connectionUpgrade)
	}
	r.fields = x.route.requestRules.apply(x.appendForwarding(kept))

	if host := x.route.requestRules.host; host != nil {
		r.host = host
	}
	if x.route.StripPrefix {
		r.target = stripSegments(r.target, x.route.segments)
	}
}

// endToEnd drops the fields that concern one connection, in place.
func endToEnd(fields []http1.Field) []http1.Field {
	kept := fields[:0]
	for i := range fields {
		if !fields[i].Kind.PerHop() {
			kept = append(kept, fields[i])
		}
	}
	return kept
}

// headerRules is HeaderRules in the form that requests use.
type headerRules struct {
	names [][]byte // of every field to drop, those to be set included
	set   []http1.Field
	host  []byte // nil leaves it
}

func compileRules(rules HeaderRules) headerRules {
	var compiled headerRules
	for _, name := range rules.Remove {
		compiled.names = append(compiled.names, []byte(name))
	}
	for _, name := range slices.Sorted(maps.Keys(rules.Set)) {
		f := http1.NewField(name, strings.TrimSpace(rules.Set[name]))
		compiled.names = append(compiled.names, f.Name)
		if f.Kind == http1.Host {
			compiled.host = f.Value
		} else {
			compiled.set = append(compiled.set, f)
		}
	}
	return compiled
}

func (h *headerRules) edits(f http1.Field) bool {
	return slices.ContainsFunc(h.names, func(name []byte) bool { return bytes.EqualFold(name, f.Name) })
}

func (h *headerRules) apply(fields []http1.Field) []http1.Field {
	if len(h.names) == 0 {
		return fields
	}
	return append(slices.DeleteFunc(fields, h.edits), h.set...)
}

// trailers drops every field that would have been dropped or edited in the head,
// in case the recipient merges the two (RFC 9110, 6.5.1).
func (h *headerRules) trailers(fields []http1.Field) []http1.Field {
	return slices.DeleteFunc(fields, func(f http1.Field) bool { return f.Kind != http1.Other || h.edits(f) })
}
