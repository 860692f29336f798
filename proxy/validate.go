package proxy

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"kwise/balancer"
	"kwise/proxy/internal/front"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

const (
	maxListeners  = 64
	maxPools      = 256
	maxRoutes     = 4096
	maxKeySources = 16
	maxRequests   = 1_000_000
	maxSocketPath = 107 // sun_path, less its final zero
	maxTrusted    = 1024

	minWait   = time.Millisecond
	maxWait   = 365 * 24 * time.Hour
	minPeriod = 10 * time.Millisecond // between probes or lookups
)

// OptionError says which option is wrong, and why.
type OptionError struct {
	// Path leads to the option through field names and indexes, as in
	// {"Pools", "0", "Health", "Rise"}.
	Path   []string
	Reason string
}

func (e *OptionError) Error() string { return strings.Join(e.Path, ".") + ": " + e.Reason }

func invalid(format string, args ...any) *OptionError {
	return &OptionError{Reason: fmt.Sprintf(format, args...)}
}

// in puts e, which may be nil, inside a field.
func (e *OptionError) in(path ...string) *OptionError {
	if e != nil {
		e.Path = slices.Concat(path, e.Path)
	}
	return e
}

// at puts e, which may be nil, inside an element of a list.
func (e *OptionError) at(list string, index int) *OptionError { return e.in(list, strconv.Itoa(index)) }

func require(ok bool, format string, args ...any) *OptionError {
	if ok {
		return nil
	}
	return invalid(format, args...)
}

func within[T cmp.Ordered](field string, value, low, high T) *OptionError {
	return require(value >= low && value <= high, "must be from %v to %v, not %v", low, high, value).in(field)
}

func share(field string, value float64) *OptionError {
	return require(value > 0 && value <= 1, "must be above 0 and at most 1, not %v", value).in(field)
}

func oneOf[T ~string](field string, value T, choices ...T) *OptionError {
	return require(slices.Contains(choices, value), "must be one of %q, not %q", choices, value).in(field)
}

// each checks a list's length and its elements.
func each[T any](list string, items []T, most int, check func(T) *OptionError) *OptionError {
	if len(items) > most {
		return invalid("has %d entries, and the limit is %d", len(items), most).in(list)
	}
	for i, item := range items {
		if err := check(item); err != nil {
			return err.at(list, i)
		}
	}
	return nil
}

// unique reports each value the second time that it is given.
type unique map[string]bool

func (u unique) add(what, value string) *OptionError {
	defer func() { u[value] = true }()
	return require(!u[value], "%s %q is given twice", what, value)
}

// Validate returns an *OptionError for the first option that New would refuse.
// It reads the certificate files, and touches nothing else.
func (o Options) Validate() error {
	o = o.withDefaults()
	if err := o.check(); err != nil {
		return err
	}
	if _, err := o.load(nil); err != nil {
		return err
	}
	return nil
}

func (o Options) check() *OptionError {
	addresses, pools, matches := unique{}, unique{}, unique{}
	return cmp.Or(
		require(len(o.Listeners) > 0, "at least one listener is needed").in("Listeners"),
		each("Listeners", o.Listeners, maxListeners, func(l Listener) *OptionError {
			if strings.HasSuffix(l.Address, ":0") {
				return l.check(o)
			}
			return cmp.Or(l.check(o), addresses.add("address", l.Address).in("Address"))
		}),
		o.checkACME().in("ACME"),
		require(len(o.Pools) > 0, "at least one pool is needed").in("Pools"),
		each("Pools", o.Pools, maxPools, func(p Pool) *OptionError {
			return cmp.Or(pools.add("pool", p.Balancer.Name), p.check())
		}),
		require(len(o.Routes) > 0, "with several pools, routes must say which requests go to which").in("Routes"),
		each("Routes", o.Routes, maxRoutes, func(r Route) *OptionError { return r.check(pools, matches) }),
		each("TrustedProxies", o.TrustedProxies, maxTrusted, checkNetwork),
		cmp.Or(
			within("MaxHeadBytes", o.Limits.MaxHeadBytes, 1<<10, 1<<20),
			within("MaxConnections", o.Limits.MaxConnections, 1, front.MaxConnections),
			within("HeadTimeout", o.Limits.HeadTimeout, minWait, maxWait),
			within("IdleTimeout", o.Limits.IdleTimeout, minWait, maxWait),
			require(o.Limits.Memory >= minMemory && o.Limits.Memory <= maxMemory, "must be from 16 MiB to 1024 TiB, not %d bytes", o.Limits.Memory).in("Memory"),
		).in("Limits"),
		cmp.Or(oneOf("Format", o.AccessLog.Format, LogJSON, LogCombined), share("Sample", o.AccessLog.Sample)).in("AccessLog"),
	)
}

func checkNetwork(p netip.Prefix) *OptionError {
	return require(p.IsValid(), "is not a valid address range")
}

// checkAddress allows a listener's address to have no host, and port 0.
func checkAddress(address string, listening bool) *OptionError {
	host, port, err := net.SplitHostPort(address)
	if err != nil || !route.ValidHost([]byte(host)) || host == "" && !listening {
		return invalid("%q is not host:port (write an IPv6 address as [::1]:80)", address)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return require(err == nil && (number > 0 || listening), "%q has no port from 1 to 65535", address)
}

func (l Listener) check(o Options) *OptionError {
	return cmp.Or(
		checkAddress(l.Address, true).in("Address"),
		require(l.MinTLSVersion == tls.VersionTLS12 || l.MinTLSVersion == tls.VersionTLS13, "must be TLS 1.2 or 1.3").in("MinTLSVersion"),
		each("ACMENames", l.ACMENames, maxACMENames, checkACMEName),
		require(!l.H2C || !l.secure(), "is for listeners without TLS; with TLS, HTTP/2 is always offered").in("H2C"),
		require(!l.ProxyProtocol || len(o.TrustedProxies) > 0, "needs trusted proxies, the only peers whose PROXY header is read").in("ProxyProtocol"),
	)
}

func (p Pool) check() *OptionError {
	names := unique{}
	return cmp.Or(
		require(len(p.Backends) > 0 || p.Discovery.Name != "", "a pool needs at least one backend, or discovery").in("Backends"),
		each("Backends", p.Backends, upstream.MaxBackends, func(b Backend) *OptionError {
			return cmp.Or(b.check(p), names.add("backend", b.Name), b.checkMember())
		}),
		require(p.Discovery.Name != "" || slices.ContainsFunc(p.Backends, func(b Backend) bool { return !b.Backup }),
			"a pool needs a backend that is not a backup").in("Backends"),
		p.checkBalancer(),
		each("Keys", p.Keys, maxKeySources, func(KeySource) *OptionError { return nil }),
		require(len(p.Keys) < 2 || !slices.Contains(p.Keys[:len(p.Keys)-1], KeySource{route.NoSource}), "none must come last").in("Keys"),
		p.Sticky.check().in("Sticky"),
		p.Broadcast.check().in("Broadcast"),
		require(p.HitHeader == "" || http1.IsToken([]byte(p.HitHeader)), "%q is not a header name", p.HitHeader).in("HitHeader"),
		oneOf("Protocol", p.Protocol, HTTP1, HTTP2),
		require(p.TLS == BackendTLS{} || p.Discovery.TLS || p.Health.TLS || slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.TLS }),
			"has no effect, as no backend of the pool is reached over TLS").in("TLS"),
		p.Discovery.check().in("Discovery"),
		p.Resolve.check().in("Resolve"),
		p.Health.check().in("Health"),
		cmp.Or(within("Attempts", p.Retry.Attempts, 1, 16), share("Budget", p.Retry.Budget), errorStatuses("Statuses", p.Retry.Statuses)).in("Retry"),
		cmp.Or(
			within("ConnectTimeout", p.Connections.ConnectTimeout, minWait, maxWait),
			within("IdleTimeout", p.Connections.IdleTimeout, minWait, maxWait),
			within("MaxIdle", p.Connections.MaxIdle, 1, 1<<16),
			within("MaxAge", cmp.Or(p.Connections.MaxAge, minWait), minWait, maxWait),
		).in("Connections"),
	)
}

func (b Backend) check(of Pool) *OptionError {
	address := checkAddress(b.Address, false)
	if path := upstream.SocketPath(b.Address); path != "" {
		address = cmp.Or(
			require(len(path) <= maxSocketPath, "a socket's path can have %d bytes, and %q has %d", maxSocketPath, path, len(path)),
			require(!strings.ContainsFunc(path, unicode.IsControl), "%q has a control character", path),
			require(of.Health.Port == 0, "a Unix socket has no host on which to probe the health port"),
		)
	}
	return cmp.Or(address.in("Address"), within("MaxRequests", cmp.Or(b.MaxRequests, 1), 1, maxRequests))
}

func errorStatuses(field string, statuses []int) *OptionError {
	return each(field, statuses, 200, func(status int) *OptionError {
		return require(status >= 400 && status <= 599, "must be from 400 to 599, not %d", status)
	})
}

// checkMember has the balancer judge one backend, so that an error can point at it.
func (b Backend) checkMember() *OptionError {
	alone := balancer.Options{Name: "pool", Secret: make([]byte, 32), Backends: []balancer.Backend{{Name: b.Name, Weight: b.Weight}}}
	err := fromBalancer(alone.Validate())
	if err != nil {
		err.Path = nil
	}
	return err
}

func (p Pool) checkBalancer() *OptionError {
	options := p.Balancer
	options.Backends = nil
	if err := fromBalancer(options.Validate()); err != nil {
		return err
	}
	backups := map[string]bool{}
	for _, b := range p.Backends {
		backups[b.Name] = b.Backup
	}
	for i, pin := range options.Pins {
		backup, listed := backups[pin.Backend]
		if backup {
			return invalid("pin %d names the backup %q, which cannot be a key's home", i+1, pin.Backend).in("Balancer", "Pins")
		}
		// Without discovery, a pin to an unknown name can only be a mistake.
		if !listed && p.Discovery.Name == "" {
			return invalid("pin %d names the backend %q, which the pool does not have", i+1, pin.Backend).in("Balancer", "Pins")
		}
	}
	return nil
}

func fromBalancer(err error) *OptionError {
	if option, ok := errors.AsType[*balancer.OptionError](err); ok {
		return invalid("%s", option.Reason).in("Balancer", option.Field)
	}
	return require(err == nil, "%v", err).in("Balancer")
}

func (d Discovery) check() *OptionError {
	if d.Name == "" {
		return require(d.Port == 0 && d.Resolver == "" && !d.TLS && d.MaxRequests == 0, "is needed").in("Name")
	}
	port := within("Port", d.Port, 1, 65535)
	if d.Type == RecordSRV {
		port = require(d.Port == 0, "comes from the SRV records").in("Port")
	}
	return cmp.Or(
		require(len(d.Name) <= 254 && route.ValidHost([]byte(d.Name)) && !strings.Contains(d.Name, ":"), "%q is not a DNS name", d.Name).in("Name"),
		oneOf("Type", d.Type, RecordIP, RecordA, RecordAAAA, RecordSRV),
		port,
		Resolve{d.Resolver, d.Interval, d.Timeout}.check(),
		within("MaxRequests", cmp.Or(d.MaxRequests, 1), 1, maxRequests),
	)
}

func (r Resolve) check() *OptionError {
	_, err := netip.ParseAddrPort(r.Resolver)
	return cmp.Or(
		require(r.Resolver == "" || err == nil, "%q is not ip:port", r.Resolver).in("Resolver"),
		within("Interval", r.Interval, minPeriod, maxWait),
		within("Timeout", r.Timeout, minWait, time.Minute),
	)
}

func (h Health) check() *OptionError {
	probe := &http1.Request{Method: []byte("GET"), Target: []byte(h.Path)}
	return cmp.Or(
		require(h.Probe == NoProbe || h.Probe == ProbeTCP || h.Probe == ProbeHTTP || h.Probe == ProbeGRPC, "must be tcp, http or grpc, not %q", h.Probe).in("Probe"),
		require(h.Service == "" || h.Probe == ProbeGRPC, "is for a grpc probe").in("Service"),
		require(len(h.Service) <= 1024, "is longer than 1024 bytes").in("Service"),
		require(h.Path[0] == '/' && !route.Check(probe).Failed(), "%q is not a path", h.Path).in("Path"),
		require(route.ValidHost([]byte(h.Host)), "%q is not a host", h.Host).in("Host"),
		each("Statuses", h.Statuses, 400, func(status int) *OptionError {
			return require(status >= 200 && status <= 599, "must be from 200 to 599, not %d", status)
		}),
		within("Interval", h.Interval, minPeriod, maxWait),
		within("Timeout", h.Timeout, minWait, maxWait),
		within("Rise", h.Rise, 1, 1000),
		within("Fall", h.Fall, 1, 1000),
		within("EjectAfter", max(h.EjectAfter, 1), 1, 1_000_000),
		within("EjectFor", h.EjectFor, minWait, maxWait),
		share("MaxEjected", h.MaxEjected),
		errorStatuses("EjectStatuses", h.EjectStatuses),
		within("Port", cmp.Or(h.Port, 1), 1, 65535),
		require(!h.TLS || h.Port != 0, "is for a health port; without one, probes connect as requests do").in("TLS"),
	)
}
