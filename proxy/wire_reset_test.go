package proxy_test

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// flood writes until the other end, which does not read, holds everything up. The
// proxy then waits to write, and does not look at what else becomes of w.
func (w *wire) flood() {
	piece := make([]byte, 64<<10)
	for {
		_ = w.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		if _, err := w.Conn.Write(piece); err != nil {
			return
		}
	}
}

// dawdle leaves the proxy time to do the wrong thing. Too little lets a fault pass,
// but fails no correct proxy.
func dawdle() { time.Sleep(200 * time.Millisecond) }

func TestWire_ResetDuringAnUploadBreaksTheResponse(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		client, server := newRawRig(t, p).open(request("POST /", "Content-Length: 100"), "first")
		server.head()
		server.send(response("200 OK")).flood()
		server.reset()
		client.send("second")
		dawdle()
		wantBroken(t, client.body(client.head()))
	})
}

func TestWire_ResetOfATunnelIsPassedOn(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for _, clientDies := range []bool{true, false} {
			for _, takenByAWrite := range []bool{true, false} {
				dying, other := newRawRig(t, p).tunnel()
				if !clientDies {
					dying, other = other, dying
				}
				if takenByAWrite {
					dying.flood()
				}
				dying.reset()
				if takenByAWrite {
					if _, err := io.WriteString(other, "more"); err != nil {
						continue // this write was told
					}
					dawdle()
				}
				wantBroken(t, other)
			}
		}
	})
}

// backlog is more than a client's socket takes unread, and less than the proxy's does.
var backlog = strings.Repeat("x", 160<<10)

// narrow returns a client that takes little without reading.
func (r *rawRig) narrow() *wire {
	client := r.dial()
	conn := client.Conn
	if secure, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = secure.NetConn()
	}
	must(r.t, conn.(*net.TCPConn).SetReadBuffer(64<<10))
	return client
}

func TestWire_AbortSparesEarlierResponses(t *testing.T) {
	requests := []string{get}
	if knowsDelivery {
		requests = append(requests, lines("GET / HTTP/1.0", "Connection: keep-alive")) // only a reset can show its break
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		for _, req := range requests {
			rig := newRawRig(t, p)
			client := rig.narrow().send(req, req)
			server := rig.backend.accept()
			server.head()
			server.send(okWith(backlog)).head()
			server.send(response("200 OK", "Transfer-Encoding: chunked"), chunk("part"), "no size\r\n")
			rig.wantFailure("response_broken")
			dawdle()
			client.send(req)
			dawdle()
			equal(t, "length of the first response", len(client.wantStatus(200).body), len(backlog))
			rest, err := io.ReadAll(client)
			if req == get && strings.HasSuffix(string(rest), lastChunk) || req != get && err == nil {
				t.Errorf("the second response looks whole: %q, then %v", rest, err)
			}
			client.Close()
			testkit.Eventually(t, "the connection to end", func() bool { return rig.Counters().Connections == 0 })
		}
	})
}

func TestWire_IdleTimeoutSparesAResponseOnItsWay(t *testing.T) {
	if !knowsDelivery {
		t.Skip("this system does not say what a client has received")
	}
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig := newRawRig(t, p, func(o *proxy.Options) { o.Limits.IdleTimeout = 10 * time.Millisecond })
		client := rig.narrow().send(get)
		server := rig.backend.accept()
		server.head()
		server.send(okWith(backlog))
		rig.logged(0)
		dawdle()
		client.send(get)
		dawdle()
		equal(t, "length of the response", len(client.wantStatus(200).body), len(backlog))
	})
}
