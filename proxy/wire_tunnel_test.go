package proxy_test

import (
	"io"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
)

var (
	upgradeRequest  = request("GET /chat", "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: k")
	upgradeResponse = response("101 Switching Protocols", "connection: upgrade", "Upgrade: websocket", "Sec-WebSocket-Accept: a")
)

// tunnel returns the two ends of an upgraded connection.
func (r *rawRig) tunnel() (client, server *wire) {
	r.t.Helper()
	client, server = r.open(upgradeRequest)
	server.head()
	server.send(upgradeResponse)
	equal(r.t, "status", client.head().status(), 101)
	return client, server
}

func TestWire_UpgradeKeepsBytesRightBehindBothHeads(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(upgradeRequest, "eager client")
		req := server.head()
		server.send(upgradeResponse, "eager server")
		resp := client.head()
		equal(t, "status", resp.status(), 101)
		for _, got := range []message{req, resp} {
			equal(t, "Connection", strings.ToLower(got.get("Connection")), "upgrade")
			equal(t, "Upgrade", got.get("Upgrade"), "websocket")
			equal(t, "framing", got.get("Content-Length")+got.get("Transfer-Encoding"), "")
		}
		equal(t, "handshake fields", req.get("Sec-WebSocket-Key")+resp.get("Sec-WebSocket-Accept"), "ka")
		wantNext(t, client, "eager server")
		wantNext(t, server, "eager client")
	})
}

func TestWire_TunnelRelaysHalfCloses(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for _, clientFirst := range []bool{true, false} {
			rig := newRawRig(t, p)
			first, second := rig.tunnel()
			if !clientFirst {
				first, second = second, first
			}
			first.send("question").closeWrite()
			equal(t, "bytes before the half-close", second.rest(), "question")
			if clientFirst {
				time.Sleep(800 * time.Millisecond) // longer than a plain request may stall after a half-close
			}
			second.send("answer").closeWrite()
			equal(t, "bytes after the half-close", first.rest(), "answer")
			rig.wantOnlyStatus(101)
			equal(t, "logged reason", rig.logged(0).Error, "")
		}
	})
}

func TestWire_TunnelCarriesBulkBothWaysAtOnce(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		size := 3 << 20
		if p == direct {
			size = 24 << 20
		}
		client, server := newRawRig(t, p).tunnel()
		up := inBackground(t, func() error { return sendNoise(client, size) })
		down := inBackground(t, func() error { return sendNoise(server, size) })
		arrived := inBackground(t, func() error { return checkNoise(io.LimitReader(server, int64(size)), size) })
		must(t, checkNoise(io.LimitReader(client, int64(size)), size))
		for _, wait := range []func() error{up, down, arrived} {
			must(t, wait())
		}
	})
}

func TestWire_TunnelOutlivesAReloadThatRemovesItsBackend(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.tunnel()
		other := deadAddr(t)
		rig.reload(func(o *proxy.Options) {
			o.Pools, o.Routes = []proxy.Pool{newPool("other", proxy.Backend{Address: other})}, nil
		})
		client.send("ping")
		wantNext(t, server, "ping")
		server.send("pong")
		wantNext(t, client, "pong")
	})
}

func TestWire_TunnelEndsWhenOneSideDies(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p)
		client, server := rig.tunnel()
		client.reset()
		server.wantClosed()
		client, server = rig.tunnel()
		server.reset()
		client.wantClosed()
		client.Close()
		testkit.Eventually(t, "both connections to end", func() bool { return rig.Counters().Connections == 0 })
	})
}

func TestWire_IdleTunnelIsClosed(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p, withTimeouts(proxy.Timeouts{Tunnel: 300 * time.Millisecond})).tunnel()
		client.wantClosed()
		server.wantClosed()
	})
}

func TestWire_QuietTunnelIsNotBoundByTheBodyTimeout(t *testing.T) {
	t.Parallel()
	client, server := newRawRig(t, direct, withTimeouts(proxy.Timeouts{Body: 300 * time.Millisecond})).tunnel()
	time.Sleep(900 * time.Millisecond)
	client.send("still here")
	wantNext(t, server, "still here")
}

func TestWire_DeclinedUpgradeOpensNoTunnel(t *testing.T) {
	t.Parallel()
	client, server := newRawRig(t, direct).open(upgradeRequest, request("GET /next", "X-Forwarded-For: 192.0.2.1"))
	server.head()
	server.send(response("403 Forbidden", lengthOf("")))
	client.wantStatus(403)
	equal(t, "X-Forwarded-For of the bytes behind the head", server.message().get("X-Forwarded-For"), "127.0.0.1")
}

func TestWire_SwitchThatWasNotOfferedGets502(t *testing.T) {
	onCases(t, map[string]string{
		"plain request":      get,
		"no Connection":      request("GET /", "Upgrade: websocket"),
		"HTTP/1.0":           lines("GET / HTTP/1.0", "Connection: Upgrade", "Upgrade: websocket"),
		"h2c skips routes":   request("GET /", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"),
		"h2c among the rest": request("GET /", "Connection: Upgrade", "Upgrade: websocket, H2C"),
	}, func(t *testing.T, req string) {
		client, server := newRawRig(t, direct).open(req)
		equal(t, "Upgrade", server.message().get("Upgrade"), "")
		server.send(upgradeResponse)
		client.wantStatus(502)
		server.wantClosed()
	})
}
