package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"kwise/balancer"
	"kwise/internal/config"
	"kwise/loadtest/keys"
	"kwise/proxy"
)

func (f *simulateFlags) loadPool(path string) (proxy.Pool, error) {
	cfg, err := config.Load(path)
	if err != nil {
		return proxy.Pool{}, err
	}
	if path == f.config {
		f.logSample = cfg.Proxy.AccessLog.Sample
	}
	var names []string
	for _, pool := range cfg.Proxy.Pools {
		name := pool.Balancer.Name
		if name != f.pool && (f.pool != "" || len(cfg.Proxy.Pools) > 1) {
			names = append(names, name)
			continue
		}
		if len(pool.Backends) == 0 && !f.setsBackends() {
			return pool, fmt.Errorf("%s: pool %s finds its backends in DNS, and a simulation uses no network: "+
				"list them in a copy of the file, or simulate it alone with --backends", path, name)
		}
		return pool, nil
	}
	slices.Sort(names)
	if f.pool == "" {
		return proxy.Pool{}, fmt.Errorf("%s has several pools: choose one of %s with --pool", path, strings.Join(names, ", "))
	}
	return proxy.Pool{}, fmt.Errorf("%s has no pool %q, only %s", path, f.pool, strings.Join(names, ", "))
}

// balancerOptionsOf names the backends as the proxy does. It leaves out backups, and
// limits on requests, which play no part while all is well.
func balancerOptionsOf(pool proxy.Pool) balancer.Options {
	o := pool.Balancer
	o.Keyless = balancer.Random // the only rule that the hash has a part in
	for _, b := range pool.Backends {
		if !b.Backup {
			o.Backends = append(o.Backends, balancer.Backend{Name: cmp.Or(b.Name, b.Address), Weight: b.Weight})
		}
	}
	return o
}

// keyFields returns a pool's key sources, as a trace names them.
func keyFields(pool proxy.Pool) (fields []keys.Field) {
	if len(pool.Keys) == 0 {
		return []keys.Field{keys.IP}
	}
	for _, source := range pool.Keys {
		fields = append(fields, keys.Field(source.String()))
	}
	return fields
}

func comparisonNotes(before, after proxy.Pool) (notes []string) {
	if before.Balancer.Secret == nil && after.Balancer.Secret == nil {
		notes = append(notes, "Neither config has a secret, so the moves are those of a reload. A restart draws a new secret, and so reseeds.")
	}
	if !slices.Equal(keyFields(before), keyFields(after)) {
		notes = append(notes, "The configs take their keys from different sources. Both were given the same keys, so more would move than is shown.")
	}
	return notes
}
