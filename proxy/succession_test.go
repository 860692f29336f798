package proxy_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

// succeed starts a proxy with old's options, and with its legacy as that reaches
// another process, but on a socket of its own.
func succeed(t *testing.T, old *testProxy) (*testProxy, error) {
	t.Helper()
	var legacy proxy.Legacy
	data, err := json.Marshal(old.Legacy())
	must(t, err)
	must(t, json.Unmarshal(data, &legacy))
	p := &testProxy{t: t, tweaks: old.tweaks}
	p.Server, err = proxy.New(p.options())
	must(t, err)
	t.Cleanup(p.stop)
	if err = p.Succeed(legacy); err == nil {
		p.addr = p.Addrs()[0].String()
	}
	return p, err
}

func TestSucceed_KeepsTheAddressesOfNamesWhileDNSFails(t *testing.T) {
	onCases(t, map[string]zone{"no such name": {}, "no DNS": {silent: true}}, func(t *testing.T, broken zone) {
		old := startNamed(t, startHosts(t, 2), 20*time.Millisecond, appAt(1))
		equal(t, "the first answer", old.client.ask("k").body, "1")
		old.ns.zone.Store(&broken)
		p, err := succeed(t, old.testProxy)
		must(t, err)
		d := &discovering{p, old.ns, p.dial()}
		equal(t, "the successor's answer", d.client.ask("k").body, "1")
		d.publish(appAt(2), d.answers("2"))
	})
}

func TestSucceed_FailsIfOnlyListedBackendsAreLeft(t *testing.T) {
	t.Parallel()
	port, ns := startHosts(t, 2), startNameServer(t, appAt(1))
	old := startProxy(t, withBackends(fmt.Sprint("127.0.0.2:", port)), withPool(func(p *proxy.Pool) {
		p.Discovery = proxy.Discovery{Name: "app.test.", Port: port, Resolver: ns.addr}
	}))
	_, err := succeed(t, old)
	must(t, err)
	ns.zone.Store(&zone{})
	if _, err := succeed(t, old); err == nil || !strings.Contains(err.Error(), "has found no backend") {
		t.Errorf("without DNS: got %v", err)
	}
}
