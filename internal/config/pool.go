package config

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"path/filepath"
	"strings"

	"kwise/balancer"
	"kwise/hashfam"
	"kwise/proxy"
)

func pools(dst *[]proxy.Pool) decoder {
	return func(v value) {
		mark(v, dst)
		entries := v.entries("a mapping from each pool's name to its settings")
		*dst = make([]proxy.Pool, len(entries))
		for i, e := range entries {
			if v.src.givenUp() {
				return
			}
			if strings.TrimSpace(e.name) == "" {
				v.src.fail(place{e.line, v.key}, "a pool needs a name")
			}
			decodePool(e, &(*dst)[i])
		}
	}
}

func decodePool(e entry, p *proxy.Pool) {
	b := &p.Balancer
	b.Name = e.name
	mark(e.value, p)
	if secret := e.src.secretVariable(secretVariable); secret != "" {
		b.Secret = []byte(secret)
		e.src.places[&b.Secret] = place{key: "the environment's " + secretVariable}
	}

	problems := len(e.src.problems)
	found := e.mapping(keys{
		"backends":  list(&p.Backends, backend),
		"discovery": discovery(&p.Discovery),
		"resolve": section(&p.Resolve, keys{
			"resolver": str(&p.Resolve.Resolver),
			"interval": positive(&p.Resolve.Interval, parseDuration),
			"timeout":  positive(&p.Resolve.Timeout, parseDuration),
		}),
		"keyless":         choice(&b.Keyless, named(balancer.Random, balancer.RoundRobin, balancer.LeastRequests)),
		"key":             nonEmptyList(&p.Keys, keySource),
		"sticky":          sticky(&p.Sticky),
		"protocol":        choice(&p.Protocol, named(proxy.HTTP1, proxy.HTTP2)),
		"tls":             backendTLS(&p.TLS),
		"health":          health(&p.Health),
		"max_load_factor": positiveOrOff(&b.MaxLoadFactor, parseNumber, 0),
		"max_imbalance":   positiveOrOff(&b.MaxImbalance, parseNumber, 0),
		"imbalance_burst": positive(&b.ImbalanceBurst, parseInt),
		"broadcast":       broadcast(&p.Broadcast),
		"slow_start":      pause(&b.SlowStart, -1),
		"show_keys":       boolean(&b.ShowKeys),
		"pins":            func(value) {}, // below, once the backends are known
		"hash": section(b, keys{
			"family":       choice(&b.Family, named(hashfam.Names()...)),
			"independence": positive(&b.Independence, parseInt),
			"placement":    choice(&b.Placement, named(balancer.Rendezvous, balancer.Modulo)),
			"secret_file":  secretFile(&b.Secret),
		}),
		"reseed": section(b, keys{
			"every":      positiveOrOff(&b.Every, parseDuration, 0),
			"cron":       str(&b.Cron),
			"rollover":   pause(&b.Rollover, 0),
			"candidates": positive(&b.Candidates, parseInt),
			"on_breach":  boolean(&b.OnBreach),
			"cooldown":   positive(&b.Cooldown, parseDuration),
		}),
		"stats": section(b, keys{
			"window":       positive(&b.Window, parseDuration),
			"risk":         positive(&b.Risk, parseNumber),
			"history":      positive(&b.History, parseInt),
			"hit_header":   str(&p.HitHeader),
			"uneven_above": positive(&b.UnevenAbove, parseNumber),
		}),
		"queue": section(b, keys{
			"size":    positiveOrOff(&b.QueueSize, parseInt, -1),
			"timeout": positive(&b.QueueTimeout, parseDuration),
		}),
		"retry": section(&p.Retry, keys{
			"attempts": positive(&p.Retry.Attempts, parseInt),
			"budget":   positive(&p.Retry.Budget, parseNumber),
			"statuses": statuses(&p.Retry.Statuses),
		}),
		"connections": section(&p.Connections, keys{
			"connect_timeout": positive(&p.Connections.ConnectTimeout, parseDuration),
			"idle_timeout":    positive(&p.Connections.IdleTimeout, parseDuration),
			"max_idle":        positive(&p.Connections.MaxIdle, parseInt),
			"max_age":         positiveOrOff(&p.Connections.MaxAge, parseDuration, 0),
		}),
	})
	// Several sections share these options, so their place is the pool's.
	mark(e.value, b)
	if v, ok := found["pins"]; ok && len(e.src.problems) == problems {
		decodePins(v, p)
	}
}

func keySource(dst *proxy.KeySource) decoder {
	return func(v value) {
		if v.isMapping() {
			v.fail("write a key source with no space after its colon, as in header:X-Key")
			return
		}
		s, ok := v.text()
		if !ok {
			return
		}
		var err error
		if *dst, err = proxy.ParseKeySource(s); err != nil {
			v.fail("%s", v.src.hide(err.Error()))
		}
	}
}

func backend(b *proxy.Backend) decoder {
	address := scalar(&b.Address, func(s string) (address string, err error) {
		address, b.TLS, err = parseBackend(s)
		return address, err
	})
	return func(v value) {
		if !v.isMapping() {
			address(v)
			return
		}
		problems := len(v.src.problems)
		found := v.mapping(keys{
			"name":         str(&b.Name),
			"url":          address,
			"address":      address,
			"weight":       positive(&b.Weight, parseNumber),
			"backup":       boolean(&b.Backup),
			"max_requests": positiveOrOff(&b.MaxRequests, parseInt, 0),
		})
		if len(v.src.problems) == problems && hasAny(found, "url") == hasAny(found, "address") {
			v.fail("give either url or address")
		}
	}
}

// parseBackend reads host:port, a URL that has no more than that and a scheme, or
// the path of a Unix socket.
func parseBackend(s string) (address string, tls bool, err error) {
	// With a number after it, unix is a host like any other.
	if path, ok := strings.CutPrefix(s, "unix:"); ok && strings.Trim(path, "0123456789") != "" {
		if path = strings.TrimPrefix(path, "//"); !filepath.IsAbs(path) && !strings.HasPrefix(path, "@") {
			return "", false, errors.New("needs a socket's whole path, as in unix:/run/app.sock")
		}
		return "unix:" + path, false, nil
	}
	if strings.Contains(s, "@") {
		return "", false, errors.New("must not hold credentials; set an Authorization header on the route")
	}
	if strings.ContainsAny(s, ", ") {
		return "", false, errors.New("is not one address; write a list as [a:80, b:80], and a weight as {address: a:80, weight: 2}")
	}
	if !strings.Contains(s, "://") {
		return s, false, nil
	}
	u, err := url.Parse(s)
	switch {
	case err != nil || u.Hostname() == "":
		return "", false, errors.New("is not a URL such as http://10.0.0.1:8080")
	case u.Scheme != "http" && u.Scheme != "https":
		return "", false, errors.New("must start with http:// or https://; for gRPC, also set the pool's protocol to http2")
	case u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "":
		return "", false, errors.New("must end after the port: requests keep their own path and query")
	}
	port := "80"
	if tls = u.Scheme == "https"; tls {
		port = "443"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port)), tls, nil
}

func backendTLS(t *proxy.BackendTLS) decoder {
	return func(v value) {
		mark(v, t)
		mark(v, &t.Client)
		known := keyPair(&t.Client)
		known["ca_file"], known["server_name"] = file(&t.CAFile), str(&t.ServerName)
		v.mapping(known)
	}
}

func discovery(d *proxy.Discovery) decoder {
	return section(d, keys{
		"name":         str(&d.Name),
		"type":         choice(&d.Type, named(proxy.RecordIP, proxy.RecordA, proxy.RecordAAAA, proxy.RecordSRV)),
		"port":         scalar(&d.Port, above(parseInt, "must be from 1 to 65535")),
		"tls":          boolean(&d.TLS),
		"resolver":     str(&d.Resolver),
		"interval":     positive(&d.Interval, parseDuration),
		"timeout":      positive(&d.Timeout, parseDuration),
		"max_requests": positiveOrOff(&d.MaxRequests, parseInt, 0),
	}, "name")
}

func health(h *proxy.Health) decoder {
	return func(v value) {
		mark(v, h)
		found := v.mapping(keys{
			"probe":          choice(&h.Probe, map[string]proxy.Probe{"off": proxy.NoProbe, "tcp": proxy.ProbeTCP, "http": proxy.ProbeHTTP, "grpc": proxy.ProbeGRPC}),
			"path":           str(&h.Path),
			"host":           str(&h.Host),
			"service":        str(&h.Service),
			"statuses":       statuses(&h.Statuses),
			"port":           scalar(&h.Port, above(parseInt, "must be from 1 to 65535")),
			"tls":            boolean(&h.TLS),
			"interval":       positive(&h.Interval, parseDuration),
			"timeout":        positive(&h.Timeout, parseDuration),
			"rise":           positive(&h.Rise, parseInt),
			"fall":           positive(&h.Fall, parseInt),
			"eject_after":    positiveOrOff(&h.EjectAfter, parseInt, -1),
			"eject_for":      positive(&h.EjectFor, parseDuration),
			"max_ejected":    positive(&h.MaxEjected, parseNumber),
			"eject_statuses": statuses(&h.EjectStatuses),
		})
		// Whoever describes a probe expects it to run.
		switch {
		case hasAny(found, "probe"):
		case hasAny(found, "service"):
			h.Probe = proxy.ProbeGRPC
		case hasAny(found, "path", "host", "statuses"):
			h.Probe = proxy.ProbeHTTP
		case hasAny(found, "port", "interval", "timeout", "rise", "fall"):
			h.Probe = proxy.ProbeTCP
		}
	}
}

func statuses(dst *[]int) decoder {
	return nonEmptyList(dst, func(status *int) decoder { return scalar(status, parseInt) })
}
