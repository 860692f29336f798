package route

import (
	"maps"
	"slices"
	"strings"

	"kwise/proxy/internal/http1"
)

var (
	connectionUpgrade = http1.NewField("Connection", "Upgrade")
	teTrailers        = http1.NewField("TE", "trailers")
)

// Rewrite turns the client's request into the backend's. It comes after Route,
// and after everything that reads the original.
func (o *Origin) Rewrite(r *http1.Request, rules *Rules, mount *Mount) {
	kept, wantsTrailers := r.Fields[:0], false
	for _, f := range r.Fields {
		switch f.Kind {
		case http1.Other, http1.Trailer:
		case http1.Expect:
			if r.Protocol == http1.Version10 {
				continue // RFC 9110, 10.1.1
			}
		case http1.Upgrade:
			if r.Tunnel == nil {
				continue
			}
		case http1.ForwardedHost, http1.ForwardedProto, http1.Forwarded:
			if !o.relayed {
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
	if r.Tunnel != nil {
		kept = append(kept, connectionUpgrade)
	}
	kept = o.appendForwarding(kept, r.Host)
	if r.Target = o.tidy; mount != nil {
		r.Target, kept = o.enter(mount, kept)
	}
	r.Fields = rules.Apply(kept, o)
	if rules.host != nil {
		r.Host = o.expand(rules.host)
	}
}

// EndToEnd drops the fields that concern one connection, in place.
func EndToEnd(fields []http1.Field) []http1.Field {
	kept := fields[:0]
	for i := range fields {
		if !fields[i].Kind.PerHop() {
			kept = append(kept, fields[i])
		}
	}
	return kept
}

// Rules edits the fields of a message. The zero Rules edits none.
type Rules struct {
	names []string // in lower case, of every field to drop, those to be set included
	set   []setting
	host  Template // nil leaves it
}

// setting is a field whose value is yet to be filled in.
type setting struct {
	http1.Field
	value Template
}

// NewRules returns the rules that set and remove these fields.
func NewRules(set map[string]Template, remove []string) Rules {
	var compiled Rules
	for _, name := range remove {
		compiled.names = append(compiled.names, strings.ToLower(name))
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		f := http1.NewField(name, "")
		compiled.names = append(compiled.names, strings.ToLower(name))
		if f.Kind == http1.Host {
			compiled.host = set[name]
		} else {
			compiled.set = append(compiled.set, setting{f, set[name]})
		}
	}
	return compiled
}

// edits also takes X_User for X-User, or a client could pass its own for the one we set.
func (h *Rules) edits(f http1.Field) bool {
	return slices.ContainsFunc(h.names, func(name string) bool { return http1.EqualCGI(f.Name, name) })
}

// Apply edits fields, in place as far as they have room, for the request from o.
func (h *Rules) Apply(fields []http1.Field, o *Origin) []http1.Field {
	if len(h.names) == 0 {
		return fields
	}
	fields = slices.DeleteFunc(fields, h.edits)
	for _, s := range h.set {
		s.Value = o.expand(s.value)
		fields = append(fields, s.Field)
	}
	return fields
}

// Trailers drops every field that would have been dropped or edited in the head,
// in case the recipient merges the two (RFC 9110, 6.5.1).
func (h *Rules) Trailers(fields []http1.Field) []http1.Field {
	kept := fields[:0] // inlined elsewhere, slices.DeleteFunc would allocate its closure
	for _, f := range fields {
		if f.Kind == http1.Other && !h.edits(f) {
			kept = append(kept, f)
		}
	}
	return kept
}

// Upgraded returns the fields of a 101 for the client, and whether they name a protocol.
func (h *Rules) Upgraded(fields []http1.Field, o *Origin) (edited []http1.Field, named bool) {
	protocols := slices.DeleteFunc(slices.Clone(fields), func(f http1.Field) bool { return f.Kind != http1.Upgrade })
	return append(append(h.Apply(EndToEnd(fields), o), protocols...), connectionUpgrade), len(protocols) > 0
}
