//go:build !race

// The race detector makes sync.Pool drop what it is given.

package proxy_test

import (
	"io"
	"strings"
	"testing"

	"kwise/proxy"
)

// smallExchange returns a function that passes one request through a proxy and
// its 1 KiB response back, and itself allocates nothing.
func smallExchange(t testing.TB, head string, log proxy.AccessLog) func() {
	rig := newRawRig(t, direct, withKey("header:X-Key"), func(o *proxy.Options) {
		o.AccessLog, o.Pools[0].Balancer.ShowKeys = log, false
	})
	question, answer := []byte(head), []byte(okWith(strings.Repeat("x", 1024)))
	client, server := rig.open(head)
	server.message()
	server.send(string(answer))
	client.wantStatus(200)

	buf := make([]byte, 4096)
	return func() {
		_, err1 := client.Write(question)
		_, err2 := server.Conn.Read(buf)
		_, err3 := server.Write(answer)
		_, err4 := io.ReadFull(client.Conn, buf[:len(answer)])
		if err1 != nil || err2 != nil || err3 != nil || err4 != nil || string(buf[:len(answer)]) != string(answer) {
			t.Fatal(err1, err2, err3, err4, string(buf))
		}
	}
}

var smallGet = request("GET /a/b?c=d", "X-Key: 0123456789abcdef", "User-Agent: test", "Accept: */*", "Cookie: a=b")

func TestSticky_AllocatesNothing(t *testing.T) {
	rig := newRawRig(t, direct, stickyCookie, func(o *proxy.Options) { o.AccessLog = proxy.AccessLog{} })
	client, server := rig.open(smallGet)
	server.message()
	server.send(okWith(""))
	cookie, answer, buf := cookieOf(client.message()), []byte(okWith("")), make([]byte, 4096)
	for _, head := range []string{smallGet, request("GET /", "Cookie: "+cookie)} {
		question := []byte(head)
		equal(t, "allocations", testing.AllocsPerRun(1000, func() {
			_, err1 := client.Write(question)
			_, err2 := server.Conn.Read(buf)
			_, err3 := server.Write(answer)
			_, err4 := client.Conn.Read(buf)
			if err1 != nil || err2 != nil || err3 != nil || err4 != nil {
				t.Fatal(err1, err2, err3, err4)
			}
		}), 0)
	}
}

func TestSmallRequest_AllocatesNothing(t *testing.T) {
	for _, head := range []string{smallGet, request("POST /", "X-Key: k", lengthOf("body")) + "body"} {
		for _, log := range []proxy.AccessLog{{}, {Writer: io.Discard}, {Writer: io.Discard, Format: proxy.LogCombined}} {
			equal(t, "allocations", testing.AllocsPerRun(2000, smallExchange(t, head, log)), 0)
		}
	}
}

// The time includes the client's and the backend's system calls.
func BenchmarkSmallRequest(b *testing.B) {
	exchange := smallExchange(b, smallGet, proxy.AccessLog{})
	b.ReportAllocs()
	for b.Loop() {
		exchange()
	}
}
