//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
)

// usage is what a process holds.
type usage struct{ goroutines, descriptors int }

func (k *instance) descriptors() int {
	k.t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", k.PID()))
	must(k.t, err)
	return len(open)
}

func (k *instance) usage() usage {
	k.t.Helper()
	return usage{descriptors: k.descriptors(), goroutines: k.metric("go_goroutines")}
}

// baseline is the usage after one request, which starts whatever starts late.
func (k *instance) baseline() usage {
	k.t.Helper()
	k.ask("warm-up")
	testkit.Eventually(k.t, "the first client to leave", func() bool { return k.metric("kwise_client_connections") == 0 })
	return k.usage()
}

func (k *instance) awaitBaseline(baseline usage) {
	k.t.Helper()
	var now usage
	defer func() { k.t.Logf("in the end %+v, against a baseline of %+v", now, baseline) }()
	testkit.Eventually(k.t, "usage to return to its baseline", func() bool {
		now = k.usage()
		return now.goroutines <= baseline.goroutines && now.descriptors <= baseline.descriptors
	})
}

// briefIdle keeps pooled connections from standing in for a leak.
const briefIdle = "connections: {idle_timeout: 200ms}"

const stalledClients = 5000

// stall opens connections that stop at every stage of a request. The last few
// ask for an endless body and read none of it; each of those fills megabytes
// of socket buffers.
func (k *instance) stall() (conns []net.Conn, forwarded int) {
	k.t.Helper()
	var limit unix.Rlimit
	must(k.t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	if limit.Cur < 8000 {
		k.t.Skipf("needs 8000 descriptors, and the limit is %d", limit.Cur)
	}
	for i := range stalledClients {
		var sent string
		switch {
		case i >= stalledClients-10:
			sent = "GET " + pathEndless + " HTTP/1.1\r\nHost: e2e.test\r\n\r\n"
			forwarded++
		case i%4 == 1:
			sent = "GET / HT"
		case i%4 == 2:
			sent = "GET / HTTP/1.1\r\nHost: e2e.test\r\nX-Key: unfini"
		case i%4 == 3:
			sent = "POST / HTTP/1.1\r\nHost: e2e.test\r\nContent-Length: 100\r\n\r\nthe start"
			forwarded++
		}
		conn := k.connect().conn
		_, _ = io.WriteString(conn, sent) // a short timeout may have closed it already
		conns = append(conns, conn)
	}
	return conns, forwarded
}

func timeouts(head, body time.Duration) string {
	return fmt.Sprintf("limits: {head_timeout: %v, idle_timeout: 1h}\nroutes: [{pool: web, timeouts: {body: %v, response: 1h}}]\n", head, body)
}

func TestStalledClientsDoNotStopANormalOne(t *testing.T) {
	backends := startBackends(t, 4)
	k := run(t, config(backends, briefIdle)+timeouts(time.Hour, time.Hour))
	baseline := k.baseline()
	conns, forwarded := k.stall()
	testkit.Eventually(t, "every stalled client to be accepted and forwarded", func() bool {
		inFlight := 0
		for _, b := range k.report().Backends {
			inFlight += b.InFlight
		}
		return inFlight == forwarded && k.metric("kwise_client_connections") == stalledClients
	})

	normal, keys := k.connect(), distinctKeys(1000)
	for _, key := range keys {
		must(t, normal.get(key).err)
	}
	open := k.metric("kwise_client_connections")
	t.Logf("a normal client got %d of %[1]d answers with %d connections open, %d of them forwarded: %+v", len(keys), open, forwarded, k.usage())
	if open != stalledClients+1 {
		t.Errorf("want %d still open", stalledClients+1)
	}

	for _, conn := range append(conns, normal.conn) {
		must(t, conn.Close())
	}
	k.awaitBaseline(baseline)
}

func TestStalledClientsAreTimedOut(t *testing.T) {
	backends := startBackends(t, 4)
	k := run(t, config(backends, briefIdle)+timeouts(time.Hour, time.Hour))
	baseline := k.baseline()
	k.reload(config(backends, briefIdle) + timeouts(time.Second, time.Second))
	conns, _ := k.stall()
	testkit.Eventually(t, "every stalled client to be accepted", func() bool {
		return k.metric("kwise_client_connections_accepted_total") > stalledClients
	})
	k.awaitBaseline(baseline)
	for i, conn := range conns {
		must(t, conn.SetDeadline(time.Now().Add(patience)))
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("connection %d is still open", i)
		}
	}
	if ejections := k.metric(`kwise_ejections_total{pool="web"}`); ejections != 0 {
		t.Errorf("slow clients got a backend ejected %d times", ejections)
	}
}

func TestRunningOutOfDescriptorsIsSurvived(t *testing.T) {
	t.Parallel()
	const limit, crowd = 64, 200
	backends := startBackends(t, 2)
	k := run(t, config(backends, "pins: {warm: b00, cold: b01}")+timeouts(time.Hour, time.Hour))
	kept := k.connect()
	must(t, kept.get([]byte("warm")).err)
	must(t, unix.Prlimit(k.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))

	var idlers []*client
	for range crowd {
		idlers = append(idlers, k.connectFrom("127.0.0.2"))
	}
	k.AwaitLog(1, "too many open files")
	late := k.connect()
	late.send(http.MethodGet, "/", []byte("warm"))

	// The pooled connection to one backend needs no descriptor, and failing to
	// open one to the other is not that backend's fault.
	for range 20 {
		must(t, kept.get([]byte("warm")).err)
		must(t, kept.get([]byte("cold")).err)
	}
	full := k.descriptors()

	for _, c := range idlers {
		c.close()
	}
	late.mustReceive(t)
	testkit.Eventually(t, "the crowd to leave", func() bool { return k.metric("kwise_client_connections") == 2 })
	acceptErrors, ejections := k.metric("kwise_accept_errors_total"), k.metric(`kwise_ejections_total{pool="web"}`)
	t.Logf("%d clients held %d of %d descriptors: %d accept errors and %d ejections; %d descriptors afterwards",
		crowd, full, limit, acceptErrors, ejections, k.descriptors())
	if backend := k.ask("cold").backend; backend != "b01" || acceptErrors == 0 || ejections != 0 {
		t.Errorf("a key pinned to b01 went to %s; want it home, the errors counted, and no ejection", backend)
	}
}
