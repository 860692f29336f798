package proxy

import (
	"crypto/tls"
	"net/netip"
	"slices"
	"strings"
)

// snapshot is one configuration, in the form that requests use. It never
// changes once published.
type snapshot struct {
	routes    routeTable
	trusted   []netip.Prefix
	limits    Limits
	accessLog accessLog
	listeners []listenerConfig // in the order of the bound listeners
	pools     []*pool          // in the order of Options.Pools

	// secretParameters are the query parameters that are keys, and not to be shown.
	secretParameters []string
}

type listenerConfig struct {
	Listener
	tls *tls.Config // nil without TLS
}

// newSnapshot reads the files that checked options name. Its pools have no
// state yet.
func newSnapshot(o Options) (*snapshot, *OptionError) {
	s := &snapshot{trusted: o.TrustedProxies, limits: o.Limits, accessLog: accessLog{AccessLog: o.AccessLog}}
	for i, l := range o.Listeners {
		config, err := l.serverTLS()
		if err != nil {
			return nil, err.at("Listeners", i)
		}
		s.listeners = append(s.listeners, listenerConfig{l, config})
	}
	for i, p := range o.Pools {
		config, digest, err := p.TLS.clientTLS()
		if err != nil {
			return nil, err.in("TLS").at("Pools", i)
		}
		s.pools = append(s.pools, &pool{
			Pool: p, link: link{p.Connections, p.Protocol, digest}, tls: config, maxHeadBytes: o.Limits.MaxHeadBytes,
			stopLookups: func() {},
		})
		for _, source := range p.Keys {
			if source.kind == fromQuery && !p.Balancer.ShowKeys && !slices.Contains(s.secretParameters, source.name) {
				s.secretParameters = append(s.secretParameters, source.name)
			}
		}
	}
	routes := make([]*route, len(o.Routes))
	for i, r := range o.Routes {
		routes[i] = compileRoute(r, s.pool(r.Pool))
	}
	s.routes = newRouteTable(routes)
	return s, nil
}

// pool returns nil if there is none of that name, or no snapshot.
func (s *snapshot) pool(name string) *pool {
	if s != nil {
		for _, p := range s.pools {
			if p.Balancer.Name == name {
				return p
			}
		}
	}
	return nil
}

// follow checks that s can replace old without a restart, and puts its
// listeners in old's order.
func (s *snapshot) follow(old *snapshot) *OptionError {
	if s.limits.MaxHeadBytes != old.limits.MaxHeadBytes {
		return invalid("changing it needs a restart").in("Limits", "MaxHeadBytes")
	}
	var ordered []listenerConfig
	var addresses []string
	for _, bound := range old.listeners {
		addresses = append(addresses, bound.Address)
		if i := slices.IndexFunc(s.listeners, func(l listenerConfig) bool { return l.Address == bound.Address }); i >= 0 {
			ordered = append(ordered, s.listeners[i])
			s.listeners = slices.Delete(s.listeners, i, i+1)
		}
	}
	if len(ordered) < len(old.listeners) || len(s.listeners) > 0 {
		return invalid("changing the addresses from %s needs a restart", strings.Join(addresses, ", ")).in("Listeners")
	}
	s.listeners = ordered
	return nil
}
