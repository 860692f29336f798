package proxy_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/internal/testkit"
	"kwise/proxy"
)

func withGeneration(name string) tweak {
	return func(o *proxy.Options) { o.Routes[0].ResponseHeaders.Set = map[string]string{"Generation": name} }
}

func TestReload_KeepsWhatDidNotChange(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 3)
	pool := p.Pools()[0]
	pool.Reseed()
	must(t, pool.SetDraining("b2", true))
	seed, key, client := pool.Report().Seed, p.keyFor("b0"), p.dial()
	client.ask(key)

	p.reload(withGeneration("2"), withPool(func(p *proxy.Pool) { p.Backends[0].Weight = 2 }))
	answer := client.ask(key)
	equal(t, "answer", answer.body+" "+answer.get("Generation"), "b0 2")
	equal(t, "seed", p.Pools()[0].Report().Seed, seed)
	equal(t, "drained backend", p.member("b2").State, balancer.StateDraining)
	equal(t, "served", p.member("b0").ServedTotal, 2)
	equal(t, "connections to the backend", members[0].conns.Load(), 1)
	p.logged(1)
	equal(t, "2xx responses", p.counters().Statuses[1], 2)
}

func TestReload_KeepsHealthUntilProbesAreTurnedOff(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 2, withProbes(proxy.ProbeHTTP))
	members[0].sick.Store(true)
	p.awaitState("b0", balancer.StateDown)
	p.reload(withPool(func(p *proxy.Pool) { p.Connections.MaxIdle = 5 }))
	equal(t, "state after a reload", p.member("b0").State, balancer.StateDown)
	members[0].sick.Store(false)
	p.awaitState("b0", balancer.StateUp)

	members[0].sick.Store(true)
	p.awaitState("b0", balancer.StateDown)
	p.reload(withPool(func(p *proxy.Pool) { p.Health = proxy.Health{} }))
	equal(t, "state without probes", p.member("b0").State, balancer.StateUp)
}

func TestReload_MovesABackendAndClosesItsOldConnections(t *testing.T) {
	t.Parallel()
	p, members := startPool(t, 2)
	key, client := p.keyFor("b0"), p.dial()
	client.ask(key)
	moved := startMember(t, "moved", listen(t))
	p.reload(withPool(func(p *proxy.Pool) { p.Backends[0].Address = moved.addr }))
	equal(t, "answer", client.ask(key).body, "moved")
	testkit.Eventually(t, "the old connection to close", func() bool { return members[0].open.Load() == 0 })
}

func TestReload_LetsARequestFinishInARemovedPool(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct)
	client, server := rig.open(get)
	server.head()
	other := startMember(t, "other", listen(t))
	rig.reload(func(o *proxy.Options) {
		o.Pools, o.Routes = []proxy.Pool{newPool("other", proxy.Backend{Address: other.addr})}, nil
	})
	server.send(okWith("old"))
	equal(t, "answer in flight", client.wantStatus(200).body, "old")
	server.wantClosed()
	equal(t, "next answer", client.ask("k").body, "other")
}

func TestReload_ChangesNothingOnAnError(t *testing.T) {
	onCases(t, map[string]tweak{
		"Listeners: changing the addresses from 127.0.0.1:0 needs a restart": func(o *proxy.Options) {
			o.Listeners = append(o.Listeners, proxy.Listener{Address: "127.0.0.1:0"})
		},
		"Limits.MaxHeadBytes: changing it needs a restart": func(o *proxy.Options) { o.Limits.MaxHeadBytes = 4096 },
		"AccessLog.Path: open":                             func(o *proxy.Options) { o.AccessLog.Path = filepath.Join(t.TempDir(), "absent", "log") },
		"Listeners.0.Certificates.0: open": func(o *proxy.Options) {
			o.Listeners[0].Certificates = []proxy.KeyPair{{CertFile: "absent.crt", KeyFile: "absent.key"}}
		},
	}, func(t *testing.T, spoil tweak) {
		p, _ := startPool(t, 2, withGeneration("1"))
		key := p.keyFor("b1")
		err := p.Reload(p.options(withGeneration("2"), withPool(func(p *proxy.Pool) { p.Backends = p.Backends[:1] }), spoil))
		_, want, _ := strings.Cut(t.Name(), "/")
		if option, ok := errors.AsType[*proxy.OptionError](err); !ok || !strings.HasPrefix(strings.ReplaceAll(option.Error(), " ", "_"), want) {
			t.Errorf("error = %v", err)
		}
		answer := p.dial().ask(key)
		equal(t, "answer", answer.body+" "+answer.get("Generation"), "b1 1")
	})
}

func TestIdleConnections_AreLimitedInNumberAndAge(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct, withPool(func(p *proxy.Pool) { p.Connections = proxy.Connections{MaxIdle: 1, IdleTimeout: time.Hour} }))
	var clients, servers [2]*wire
	for i := range clients {
		clients[i], servers[i] = rig.open(get)
		servers[i].head()
	}
	for i := range clients {
		servers[i].send(okWith(fmt.Sprint(i)))
		clients[i].wantStatus(200)
		rig.logged(i)
	}
	servers[1].wantClosed()
	wantInStep(t, clients[1], servers[0])

	brief := newRawRig(t, direct, withPool(func(p *proxy.Pool) { p.Connections.IdleTimeout = time.Millisecond }))
	client, server := brief.open(get)
	server.head()
	server.send(okWith(""))
	client.wantStatus(200)
	server.wantClosed()
}
