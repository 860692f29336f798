package proxy

import (
	"cmp"
	"crypto/tls"
	"net/netip"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/route"
)

// DefaultMaxHeadBytes is the default of Limits.MaxHeadBytes.
const DefaultMaxHeadBytes = 32 << 10

// withDefaults returns a copy of o with its zero values filled in.
func (o Options) withDefaults() Options {
	o.Listeners = mapSlice(o.Listeners, func(l Listener) Listener {
		l.MinTLSVersion = cmp.Or(l.MinTLSVersion, tls.VersionTLS12)
		return l
	})
	o.Pools = mapSlice(o.Pools, Pool.withDefaults)
	if len(o.Routes) == 0 && len(o.Pools) == 1 {
		o.Routes = []Route{{Pool: o.Pools[0].Balancer.Name}}
	}
	o.Routes = mapSlice(o.Routes, func(r Route) Route {
		r.Timeouts.Response = cmp.Or(r.Timeouts.Response, time.Minute)
		r.Timeouts.Body = cmp.Or(r.Timeouts.Body, time.Minute)
		r.Timeouts.Tunnel = cmp.Or(r.Timeouts.Tunnel, time.Hour)
		return r
	})
	o.TrustedProxies = mapSlice(o.TrustedProxies, unmapped)

	o.Limits.MaxHeadBytes = cmp.Or(o.Limits.MaxHeadBytes, DefaultMaxHeadBytes)
	o.Limits.MaxConnections = cmp.Or(o.Limits.MaxConnections, 16384)
	o.Limits.HeadTimeout = cmp.Or(o.Limits.HeadTimeout, 10*time.Second)
	o.Limits.IdleTimeout = cmp.Or(o.Limits.IdleTimeout, 75*time.Second)
	if o.Limits.Memory == 0 {
		o.Limits.Memory = defaultMemory()
	}

	o.AccessLog.Format = cmp.Or(o.AccessLog.Format, LogJSON)
	o.AccessLog.Sample = cmp.Or(o.AccessLog.Sample, 1)
	return o
}

func (p Pool) withDefaults() Pool {
	p.Backends = mapSlice(p.Backends, func(b Backend) Backend {
		b.Name = cmp.Or(b.Name, b.Address)
		b.Weight = cmp.Or(b.Weight, 1)
		return b
	})
	if len(p.Keys) == 0 {
		p.Keys = []KeySource{{}} // the client's address
		if rule := p.Balancer.Keyless; rule != "" && rule != balancer.Random {
			p.Keys[0].source = route.NoSource // or the rule would never apply
		}
	}
	p.Sticky, p.Balancer.Sticky = p.Sticky.withDefaults(), p.Sticky.Cookie != ""
	p.Protocol = cmp.Or(p.Protocol, HTTP1)

	p.Discovery.Type = cmp.Or(p.Discovery.Type, RecordIP)
	p.Discovery.Interval = cmp.Or(p.Discovery.Interval, 10*time.Second)
	p.Discovery.Timeout = cmp.Or(p.Discovery.Timeout, 5*time.Second)

	p.Resolve.Interval = cmp.Or(p.Resolve.Interval, 5*time.Second)
	p.Resolve.Timeout = cmp.Or(p.Resolve.Timeout, 5*time.Second)

	p.Health.Path = cmp.Or(p.Health.Path, "/")
	p.Health.Interval = cmp.Or(p.Health.Interval, 2*time.Second)
	p.Health.Timeout = cmp.Or(p.Health.Timeout, 2*time.Second)
	p.Health.Rise = cmp.Or(p.Health.Rise, 2)
	p.Health.Fall = cmp.Or(p.Health.Fall, 3)
	p.Health.EjectAfter = cmp.Or(p.Health.EjectAfter, 3)
	p.Health.EjectFor = cmp.Or(p.Health.EjectFor, 10*time.Second)
	p.Health.MaxEjected = cmp.Or(p.Health.MaxEjected, 0.5)

	p.Retry.Attempts = cmp.Or(p.Retry.Attempts, 3)
	p.Retry.Budget = cmp.Or(p.Retry.Budget, 0.2)

	p.Connections.ConnectTimeout = cmp.Or(p.Connections.ConnectTimeout, 3*time.Second)
	p.Connections.IdleTimeout = cmp.Or(p.Connections.IdleTimeout, time.Minute)
	p.Connections.MaxIdle = cmp.Or(p.Connections.MaxIdle, 1024)
	return p
}

// unmapped spells a network as the addresses of peers are spelt.
func unmapped(p netip.Prefix) netip.Prefix {
	if p.Addr().Is4In6() && p.Bits() >= 96 {
		return netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p
}

func mapSlice[From, To any](items []From, change func(From) To) []To {
	var changed []To
	for _, item := range items {
		changed = append(changed, change(item))
	}
	return changed
}
