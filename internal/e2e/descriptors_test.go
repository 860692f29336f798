//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"kwise/balancer"
	"kwise/internal/testkit"
)

const (
	descriptorLimit = 256
	hog             = "127.0.0.2"

	shedMetric   = "kwise_client_connections_shed_total"
	deniedMetric = "kwise_backend_connections_denied_total"
)

// runShort starts kwise with few descriptors, and with timeouts that free none.
func runShort(t *testing.T, config string) *instance {
	t.Helper()
	k := &instance{t: t, file: filepath.Join(t.TempDir(), "kwise.yaml")}
	must(t, os.WriteFile(k.file, []byte(config+timeouts(time.Hour, time.Hour)), 0o600))
	k.Process = testkit.Start(t, []string{secret}, "/bin/sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$0" run --config "$1"`, descriptorLimit), binary(t), k.file)
	k.proxy, _, _ = strings.Cut(k.AwaitLog(1, "msg=listening address="), " ")
	k.admin = k.AwaitLog(1, `msg="admin listening" address=`)
	return k
}

func listenWith(setting, config string) string {
	return strings.Replace(config, "listen: 127.0.0.1:0", "listen: [{address: '127.0.0.1:0', "+setting+"}]", 1)
}

func (k *instance) connectFrom(source string) *client {
	k.t.Helper()
	dialer := net.Dialer{Timeout: patience, LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	conn, err := dialer.Dial("tcp", k.proxy)
	must(k.t, err)
	c := &client{conn: conn, in: bufio.NewReader(conn)}
	k.t.Cleanup(c.close)
	return c
}

// holdStreams opens HTTP/2 streams that the backend does not answer.
func (c *client) holdStreams(n int) {
	var out, block bytes.Buffer
	out.WriteString(http2.ClientPreface)
	framer, encoder := http2.NewFramer(&out, nil), hpack.NewEncoder(&block)
	_ = framer.WriteSettings()
	for i := range n {
		block.Reset()
		for _, f := range [][2]string{{":method", "GET"}, {":scheme", "http"}, {":authority", "e2e.test"}, {":path", pathHold}, {"x-id", "held"}} {
			_ = encoder.WriteField(hpack.HeaderField{Name: f[0], Value: f[1]})
		}
		_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: uint32(2*i + 1), BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true})
	}
	_, _ = c.conn.Write(out.Bytes()) // it may have been shed already
}

// wantServed has the clients make requests that are all under way at once, so that each
// needs a backend connection, and checks that the admin API and the probes still work.
func (k *instance) wantServed(b *backend, clients []*client) {
	k.t.Helper()
	for _, c := range clients {
		c.send(http.MethodGet, pathHalf, []byte("key"))
	}
	for i, c := range clients {
		if _, err := c.in.Peek(1); err != nil {
			k.t.Fatalf("client %d got no answer: %v", i, err)
		}
	}
	k.expect(http.MethodGet, "/readyz", http.StatusOK)
	before := b.requests.Load()
	testkit.Eventually(k.t, "three probes", func() bool { return b.requests.Load() >= before+3 })
	b.release()
	for _, c := range clients {
		c.mustReceive(k.t)
	}
	if log := k.Log(); strings.Contains(log, "backend is down") || strings.Contains(log, "backend ejected") {
		k.t.Error("a backend was blamed")
	}
}

const probed = "health: {path: /, interval: 100ms, timeout: 1m}"

func TestOneClientCannotTakeAllDescriptors(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		connections int
		use         func(*client)
	}{
		"silent connections": {2 * descriptorLimit, func(*client) {}},
		"held requests":      {2 * descriptorLimit, func(c *client) { c.send(http.MethodGet, pathHold, []byte("key")) }},
		"HTTP/2 streams":     {3, func(c *client) { c.holdStreams(200) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			backends := startBackends(t, 1)
			k := runShort(t, listenWith("h2c: true", config(backends, probed)))
			early := k.connectFrom("127.0.0.3")
			must(t, early.get([]byte("key")).err)
			for range tc.connections {
				tc.use(k.connectFrom(hog))
			}
			testkit.Eventually(t, "the hog to be held back", func() bool { return k.metric(shedMetric)+k.metric(deniedMetric) > 0 })

			// Together they need more than is left, so the hog has to give some back.
			others := []*client{early}
			for i := range 40 {
				others = append(others, k.connectFrom(fmt.Sprint("127.0.1.", 1+i%10)))
			}
			k.wantServed(backends[0], others)
			k.AwaitLog(1, "client="+hog+"/32")
		})
	}
}

func TestOneAddressMayUseMostDescriptors(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 1)
	k := runShort(t, config(backends, probed))
	var clients []*client
	for range 2 * descriptorLimit / 5 { // their requests need the margin
		clients = append(clients, k.connectFrom(hog))
	}
	k.wantServed(backends[0], clients)
	if shed, denied := k.metric(shedMetric), k.metric(deniedMetric); shed+denied > 0 {
		t.Errorf("%d connections were shed, and %d denied", shed, denied)
	}
}

func TestOnlyATrustedProxyRaisesAShortageByItself(t *testing.T) {
	t.Parallel()
	k := runShort(t, listenWith("h2c: true", config(startBackends(t, 1)))+"trusted_proxies: [127.0.0.3]\n")
	short := func() bool {
		return slices.ContainsFunc(k.report().Findings, func(f balancer.Finding) bool { return f.Kind == balancer.KindShortage })
	}
	crowd := func(source string) []*client {
		denied := k.metric(deniedMetric)
		clients := []*client{k.connectFrom(source), k.connectFrom(source)}
		for _, c := range clients {
			c.holdStreams(200)
		}
		testkit.Eventually(t, "denials", func() bool { return k.metric(deniedMetric) > denied+100 })
		return clients
	}
	hogs := crowd(hog)
	time.Sleep(2 * time.Second) // too little for a checkup lets a fault pass, but fails no correct proxy
	if short() {
		t.Error("one client has raised a finding")
	}
	for _, c := range hogs {
		c.close()
	}
	testkit.Eventually(t, "the hog to be gone", func() bool { return k.report().Backends[0].InFlight == 0 })
	crowd("127.0.0.3")
	testkit.Eventually(t, "the finding", short)
}

func TestIdleBackendConnectionsMakeWayForClients(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 1)
	k := runShort(t, listenWith("h2c: true", config(backends, "connections: {idle_timeout: 1h}")))
	const streams = 170
	k.connectFrom(hog).holdStreams(streams)
	testkit.Eventually(t, "the streams to arrive", func() bool { return backends[0].requests.Load() == streams })
	backends[0].release()
	testkit.Eventually(t, "the streams to end", func() bool { return k.report().Backends[0].InFlight == 0 })
	for range 150 {
		must(t, k.connectFrom(hog).get([]byte("key")).err)
	}
	if shed, denied := k.metric(shedMetric), k.metric(deniedMetric); shed+denied > 0 {
		t.Errorf("%d connections were shed, and %d denied", shed, denied)
	}
}

func TestAnIPv6NetworkBehindALoadBalancerIsOneClient(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 1)
	k := runShort(t, listenWith("proxy_protocol: true", config(backends, probed))+"trusted_proxies: [127.0.0.1]\n")
	connectAs := func(address string) *client {
		c := k.connect()
		_, _ = io.WriteString(c.conn, "PROXY TCP6 "+address+" 2001:db8::1 1000 80\r\n")
		c.get([]byte("key")) // its answer shows that the header has been read
		return c
	}
	others := []*client{connectAs("2001:db8:0:2::1")}
	for i := range 2 * descriptorLimit {
		connectAs(fmt.Sprintf("2001:db8:0:1:%x::1", i))
	}
	k.wantServed(backends[0], append(others, connectAs("2001:db8:0:3::1")))
	k.AwaitLog(1, "client=2001:db8:0:1::/64")
}

func TestOneClientCannotTakeAllOfMaxConnections(t *testing.T) {
	t.Parallel()
	const limit = 32
	backends := startBackends(t, 1)
	k := run(t, config(backends)+fmt.Sprintf("limits: {max_connections: %d, head_timeout: 1h, idle_timeout: 1h}\n", limit))
	var crowd []*client
	for range 3 * limit {
		crowd = append(crowd, k.connectFrom(hog))
	}
	other := k.connectFrom("127.0.0.3")
	must(t, other.get([]byte("key")).err)
	if shed := k.metric(shedMetric); shed != 1 {
		t.Errorf("%d connections were shed for one", shed)
	}

	// The oldest has made way, and those that waited get their turn.
	for _, c := range crowd[1:] {
		must(t, c.get([]byte("key")).err)
		c.close()
	}
}

func TestARequestInAQueueOutlastsAnIdleConnection(t *testing.T) {
	t.Parallel()
	const limit = 32
	backends := startBackends(t, 1)
	k := run(t, strings.Replace(config(backends, "queue: {timeout: 1m}"), "weight:", "max_requests: 1, weight:", 1)+
		fmt.Sprintf("limits: {max_connections: %d, idle_timeout: 1h}\n", limit))
	var waiting []*client
	for range limit - 1 {
		waiting = append(waiting, k.connectFrom(hog))
	}
	idle := k.connectFrom(hog)
	must(t, idle.get([]byte("key")).err)
	for _, c := range waiting {
		c.send(http.MethodGet, pathHold, []byte("key"))
	}
	testkit.Eventually(t, "the queue to fill", func() bool { return k.report().Queued == limit-2 })
	k.connectFrom("127.0.0.3")
	testkit.Eventually(t, "room to be made", func() bool { return k.metric(shedMetric) == 1 })
	backends[0].release()
	for _, c := range waiting {
		c.mustReceive(t)
	}
}

func TestPurgesCannotTakeAllDescriptors(t *testing.T) {
	t.Parallel()
	backends := startBackends(t, 8)
	k := runShort(t, config(backends, "broadcast: {methods: [PURGE]}"))
	for range descriptorLimit / 4 {
		k.connectFrom(hog).send("PURGE", pathHold, []byte("key"))
	}
	testkit.Eventually(t, "the hog to be held back", func() bool { return k.metric(shedMetric)+k.metric(deniedMetric) > 0 })
	for i := range 40 {
		must(t, k.connectFrom(fmt.Sprint("127.0.1.", 1+i)).get([]byte("key")).err)
	}
}
