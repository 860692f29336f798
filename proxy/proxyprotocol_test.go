package proxy_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"kwise/proxy"
)

const proxyV1 = "PROXY TCP4 192.0.2.1 192.0.2.99 4711 443\r\n"

func withProxyProtocol(o *proxy.Options) { o.Listeners[0].ProxyProtocol = true }

// proxyV2 returns a binary header. The command is 0 for LOCAL and 1 for PROXY.
func proxyV2(command, family byte, payload string) string {
	head := append([]byte("\r\n\r\n\x00\r\nQUIT\n"), 0x20|command, family)
	return string(binary.BigEndian.AppendUint16(head, uint16(len(payload)))) + payload
}

// endpoints returns the address block of a binary header.
func endpoints(from, to string) string {
	return string(netip.MustParseAddr(from).AsSlice()) + string(netip.MustParseAddr(to).AsSlice()) + "\x12\x67\x01\xbb"
}

func TestProxyProtocol_HeaderNamesTheClient(t *testing.T) {
	type testCase struct{ header, client string }
	v4 := endpoints("192.0.2.1", "192.0.2.99")
	onCases(t, map[string]testCase{
		"v1 IPv4":                 {proxyV1, "192.0.2.1"},
		"v1 IPv6":                 {"PROXY TCP6 2001:db8::1 2001:db8::99 4711 443\r\n", "2001:db8::1"},
		"v1 unknown":              {"PROXY UNKNOWN\r\n", "127.0.0.1"},
		"v2 IPv4":                 {proxyV2(1, 0x11, v4), "192.0.2.1"},
		"v2 IPv6":                 {proxyV2(1, 0x21, endpoints("2001:db8::1", "2001:db8::99")), "2001:db8::1"},
		"v2 with TLV":             {proxyV2(1, 0x11, v4+"\x04\x02\x00"+strings.Repeat("\x00", 512)), "192.0.2.1"},
		"v2 local":                {proxyV2(0, 0, ""), "127.0.0.1"},
		"v2 local with addresses": {proxyV2(0, 0x11, v4), "127.0.0.1"},
	}, func(t *testing.T, c testCase) {
		rig := newRawRig(t, direct, withProxyProtocol, withTrusted("127.0.0.1/32"))
		client, server := rig.open(c.header, get)
		equal(t, "X-Forwarded-For", server.message().get("X-Forwarded-For"), c.client)
		server.send(okWith(""))
		client.wantStatus(200)
		wantInStep(t, client, server)
		equal(t, "key of the second request", rig.logged(1).Key, c.client)
	})
}

func TestProxyProtocol_HeaderMayArriveInPieces(t *testing.T) {
	headers := map[string]string{"v1": proxyV1, "v2": proxyV2(1, 0x11, endpoints("192.0.2.1", "192.0.2.99"))}
	onCases(t, headers, func(t *testing.T, header string) {
		client := startProxy(t, withProxyProtocol, withTrusted("127.0.0.1/32"), withBackends(serveHTTP(t, echoForwardedFor))).dial()
		for i := range len(header) {
			client.send(header[i : i+1])
			time.Sleep(time.Millisecond)
		}
		equal(t, "X-Forwarded-For", client.send(get).wantStatus(200).body, "192.0.2.1")
	})
}

func echoForwardedFor(w http.ResponseWriter, r *http.Request) {
	flush(w, r.Header.Get("X-Forwarded-For"))
}

// prefixedConn sends its prefix in one piece with the first write.
type prefixedConn struct {
	net.Conn
	prefix string
}

func (c *prefixedConn) Write(b []byte) (int, error) {
	n, err := io.WriteString(c.Conn, c.prefix+string(b))
	n, c.prefix = max(n-len(c.prefix), 0), ""
	return n, err
}

func TestProxyProtocol_HeaderComesBeforeTLSAndHTTP2(t *testing.T) {
	onPaths(t, []path{{https, plain}, {h2, plain}, {h2c, plain}}, func(t *testing.T, p path) {
		for _, header := range []string{proxyV1, proxyV2(1, 0x11, endpoints("192.0.2.1", "192.0.2.99"))} {
			rig := newHTTPRig(t, p, echoForwardedFor, withProxyProtocol, withTrusted("127.0.0.1/32"))
			rig.transport.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
				conn, err := new(net.Dialer).DialContext(ctx, network, addr)
				return &prefixedConn{conn, header}, err
			}
			req := rig.request("GET", "/", nil)
			req.Header.Set("X-Forwarded-For", "198.51.100.9") // the client that the header names is not trusted
			_, body := rig.fetch(req, 200)
			equal(t, "X-Forwarded-For", body, "192.0.2.1")
		}
	})
}

func TestProxyProtocol_TrustedPeerMustSendAValidHeader(t *testing.T) {
	onCases(t, map[string]string{
		"none":            "",
		"bad address":     "PROXY TCP4 192.0.2.256 192.0.2.99 4711 443\r\n",
		"too few parts":   "PROXY TCP4 192.0.2.1\r\n",
		"too long":        "PROXY TCP4 " + strings.Repeat("1", 200) + "\r\n",
		"unknown command": proxyV2(7, 0x11, endpoints("192.0.2.1", "192.0.2.99")),
		"short block":     proxyV2(1, 0x11, "\xc0\x00"),
	}, func(t *testing.T, header string) {
		rig := newRawRig(t, direct, withProxyProtocol, withTrusted("127.0.0.1/32"))
		rig.dial().send(header, get).wantClosed()
		rig.wantFailure("proxy_protocol")
		equal(t, "backend connections", rig.backend.accepted.Load(), 0)
	})
}

func TestProxyProtocol_StalledHeaderTimesOut(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct, withProxyProtocol, withTrusted("127.0.0.1/32"),
		func(o *proxy.Options) { o.Limits.HeadTimeout = 300 * time.Millisecond })
	rig.dial().send("PROXY TCP4 192.").wantClosed()
}

func TestProxyProtocol_HeaderIsNotBelievedOfOthers(t *testing.T) {
	onCases(t, map[string][]tweak{
		"peer not trusted": {withProxyProtocol, withTrusted("10.0.0.0/8")},
		"option off":       {withTrusted("127.0.0.1/32")},
	}, func(t *testing.T, tweaks []tweak) {
		rig := newHTTPRig(t, direct, echoForwardedFor, tweaks...)
		rig.dial().send(proxyV1, get).wantStatus(400)
		rig.dial().send(proxyV2(1, 0x11, endpoints("192.0.2.1", "192.0.2.99")), get).wantStatus(400)
		equal(t, "X-Forwarded-For of a direct client", rig.dial().send(get).wantStatus(200).body, "127.0.0.1")
	})
}
