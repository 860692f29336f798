package proxy

import (
	"slices"

	"kwise/proxy/internal/accesslog"
	"kwise/proxy/internal/broadcast"
	"kwise/proxy/internal/cachestatus"
	"kwise/proxy/internal/certs"
	"kwise/proxy/internal/discovery"
	"kwise/proxy/internal/forward"
	"kwise/proxy/internal/front"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

// snapshot is the configuration in force. It never changes once published.
type snapshot struct {
	front *front.Config
	certs *certs.Set
	pools []*forward.Pool // in the order of Options.Pools

	routing map[string]Routing // by pool
}

// pool returns nil if there is none of that name, or no snapshot.
func (s *snapshot) pool(name string) *forward.Pool {
	if s != nil {
		for _, p := range s.pools {
			if p.Name() == name {
				return p
			}
		}
	}
	return nil
}

// loaded holds the settings that depend on files.
type loaded struct {
	listeners []front.Listener
	pools     []upstream.Settings
	certs     *certs.Set
}

// load reads the files that checked options name, to follow old, which may be nil.
func (o Options) load(old *snapshot) (loaded, *OptionError) {
	var before *certs.Set
	if old != nil {
		before = old.certs
	}
	l := loaded{certs: certs.NewSet(before)}
	if err := o.manage(l.certs); err != nil {
		return l, err
	}
	for i, listener := range o.Listeners {
		config, err := listener.serverTLS(l.certs)
		if err != nil {
			return l, err.at("Listeners", i)
		}
		l.listeners = append(l.listeners, front.Listener{
			Address: listener.Address, TLS: config, H2C: listener.H2C, ProxyProtocol: listener.ProxyProtocol,
		})
	}
	for i, p := range o.Pools {
		settings, err := p.load(o.Limits.MaxHeadBytes, l.certs)
		if err != nil {
			return l, err.at("Pools", i)
		}
		settings.Balancer.Caller = o.caller(p)
		l.pools = append(l.pools, settings)
	}
	return l, nil
}

func (p Pool) load(maxHeadBytes int, set *certs.Set) (upstream.Settings, *OptionError) {
	config, digest, err := p.TLS.clientTLS(set)
	d, h := p.Discovery, p.Health
	return upstream.Settings{
		Balancer: p.Balancer,
		Backends: mapSlice(p.Backends, func(b Backend) upstream.Endpoint {
			role := upstream.Role{Weight: b.Weight, MaxRequests: b.MaxRequests}
			if b.Backup {
				role.Standby = upstream.Backup
			}
			return upstream.Endpoint{Name: b.Name, Address: b.Address, TLS: b.TLS, Role: role}
		}),
		Discovery: upstream.Discovery{
			Query: discovery.Query{Name: d.Name, Type: discovery.RecordType(d.Type), Port: d.Port, Resolver: d.Resolver, Timeout: d.Timeout},
			TLS:   d.TLS, Interval: d.Interval, MaxRequests: d.MaxRequests,
		},
		Resolve: upstream.Resolve(p.Resolve),
		Link: upstream.Link{
			HTTP2: p.Protocol == HTTP2, TLSDigest: digest, MaxHeadBytes: maxHeadBytes,
			ConnectTimeout: p.Connections.ConnectTimeout, IdleTimeout: p.Connections.IdleTimeout, MaxIdle: p.Connections.MaxIdle,
			MaxAge: p.Connections.MaxAge,
		},
		TLS: config,
		Health: upstream.Health{
			Probe: upstream.Probe(h.Probe), Path: h.Path, Host: h.Host, Service: h.Service, Statuses: h.Statuses, Interval: h.Interval, Timeout: h.Timeout,
			Rise: h.Rise, Fall: h.Fall, EjectAfter: h.EjectAfter, EjectFor: h.EjectFor, MaxEjected: h.MaxEjected,
			Port: h.Port, TLS: h.TLS, EjectStatuses: h.EjectStatuses,
		},
		Retry: upstream.Retry(p.Retry),
	}, err.in("TLS")
}

// newSnapshot puts checked options together with their listeners and pools. It
// takes over the counts of the pools that old has.
func (s *Server) newSnapshot(o Options, files loaded, pools []*upstream.Pool, old *snapshot) *snapshot {
	config := &forward.Config{Table: route.NewTable(mapSlice(o.Routes, Route.matches)), Trusted: o.TrustedProxies, Events: &s.events}
	if len(o.ACMENames()) > 0 {
		config.Prove = files.certs.Prove
	}
	next := &snapshot{certs: files.certs, front: &front.Config{Listeners: files.listeners, Limits: front.Limits(o.Limits), Forward: config}}
	for i, p := range o.Pools {
		pool := &forward.Pool{Pool: pools[i], Sticky: p.Sticky.compile(), ShowKeys: p.Balancer.ShowKeys, Tally: forward.NewTally()}
		pool.Hits = cachestatus.NewReader(p.HitHeader)
		pool.Broadcast, pool.Broadcasts = p.broadcastRule(), broadcast.NewSender(s.events.Log.With("pool", pool.Name()))
		if before := old.pool(pool.Name()); before != nil {
			pool.Tally, pool.Broadcasts = before.Tally, before.Broadcasts
		}
		for _, key := range p.Keys {
			pool.Keys = append(pool.Keys, key.source)
			if name, ok := key.source.Parameter(); ok && !pool.ShowKeys && !slices.Contains(config.SecretParameters, name) {
				config.SecretParameters = append(config.SecretParameters, name)
			}
		}
		next.pools = append(next.pools, pool)
	}
	config.Routes = mapSlice(o.Routes, func(r Route) forward.Route { return r.compile(next.pool(r.Pool)) })
	if log := o.AccessLog; log.Path != "" || log.Writer != nil {
		config.AccessLog = &accesslog.Log{Queue: s.accessLines, Combined: log.Format == LogCombined, Sample: log.Sample}
	}
	return next
}
