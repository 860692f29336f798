//go:build linux

package e2e

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
)

// A backend answers with its name and the request's id. These paths make it do
// more than that.
const (
	pathHold    = "/hold"    // send nothing until release
	pathSplit   = "/split"   // send the last byte in a write of its own
	pathHalf    = "/half"    // the same, but keep that byte until release
	pathSlow    = "/slow"    // take a few milliseconds
	pathEndless = "/endless" // send a body until the connection breaks
)

type backend struct {
	name, address string
	weight        int

	release  func()
	released <-chan struct{}

	// ledger, if there is one, gets the id of each POST and of each request
	// that will be held, as soon as its head has arrived.
	ledger io.Writer

	requests, inFlight, peak atomic.Int64
}

func newBackend(name, address string) *backend {
	ctx, release := context.WithCancel(context.Background())
	return &backend{name: name, address: address, weight: 1, release: release, released: ctx.Done()}
}

func backendName(i int) string { return fmt.Sprintf("b%02d", i) }

// startBackends serves in the test's own process. The list is sorted by name,
// as reports are.
func startBackends(t testing.TB, n int) []*backend {
	t.Helper()
	backends := make([]*backend, n)
	for i := range backends {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		b := newBackend(backendName(i), listener.Addr().String())
		var serving sync.WaitGroup
		serving.Go(func() { _ = b.accept(listener) })
		t.Cleanup(func() {
			_ = listener.Close()
			b.release()
			serving.Wait()
		})
		backends[i] = b
	}
	return backends
}

func (b *backend) accept(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			for in := bufio.NewReaderSize(conn, 1024); err == nil; {
				err = b.serve(in, conn)
			}
		}()
	}
}

func (b *backend) serve(in *bufio.Reader, out io.Writer) error {
	h, err := readHead(in)
	if err != nil {
		return err
	}
	method, path := h.first, h.second
	if b.ledger != nil && (method == http.MethodPost || path == pathHold) {
		if _, err := io.WriteString(b.ledger, h.id+"\n"); err != nil {
			panic(err)
		}
	}
	b.requests.Add(1)
	body := []byte(h.id)
	if h.length > 0 {
		body = make([]byte, h.length)
		if _, err := io.ReadFull(in, body); err != nil {
			return err
		}
	}
	if path == pathEndless {
		_, err := io.WriteString(out, "HTTP/1.1 200 OK\r\nContent-Length: 1000000000000\r\n\r\n")
		for block := make([]byte, 64<<10); err == nil; {
			_, err = out.Write(block)
		}
		return err
	}

	response := "HTTP/1.1 200 OK\r\nX-Backend: " + b.name + "\r\nX-Id: " + h.id +
		"\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + string(body)
	if path == pathSplit || path == pathHalf {
		if _, err := io.WriteString(out, response[:len(response)-1]); err != nil {
			return err
		}
		response = response[len(response)-1:]
	}
	switch path {
	case pathHold, pathHalf:
		b.busy(func() { <-b.released })
	case pathSlow:
		b.busy(func() { time.Sleep(2 * time.Millisecond) })
	}
	_, err = io.WriteString(out, response)
	return err
}

// busy counts a request as in flight during wait, which lies wholly within the
// time for which the proxy counts it.
func (b *backend) busy(wait func()) {
	now := b.inFlight.Add(1)
	defer b.inFlight.Add(-1)
	for peak := b.peak.Load(); now > peak && !b.peak.CompareAndSwap(peak, now); {
		peak = b.peak.Load()
	}
	wait()
}

// awaitHeld waits until the backends hold n requests between them.
func awaitHeld(t testing.TB, backends []*backend, n int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprintf("the backends to hold %d requests", n), func() bool {
		held := 0
		for _, b := range backends {
			held += int(b.inFlight.Load())
		}
		return held == n
	})
}

// With this variable set, the test binary is a backend.
const backendVariable = "KWISE_E2E_BACKEND"

// startProcess serves b from a process of its own, whose ledger is its output.
func (b *backend) startProcess(t testing.TB, holds bool) *testkit.Process {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	p := testkit.Start(t, []string{backendVariable + "=1", "GOMAXPROCS=1"}, self, b.name, b.address, strconv.FormatBool(holds))
	p.AwaitLog(1, "listening")
	return p
}

// beBackend is the other side of startProcess, and returns only if it fails.
func beBackend(args []string) error {
	b := newBackend(args[0], args[1])
	if b.ledger = os.Stdout; args[2] != "true" {
		b.release()
	}
	shared := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = sharePort(int(fd)) })
		return errors.Join(controlErr, err)
	}}
	listener, err := shared.Listen(context.Background(), "tcp", b.address)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "listening")
	return b.accept(listener)
}

// reserveAddress binds a port for the whole test without listening on it. It
// refuses connections while no backend process shares it, and no other program
// can be given it in the meantime.
func reserveAddress(t testing.TB) string {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	must(t, sharePort(fd))
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)) // for a program that is told the address
	bound, err := unix.Getsockname(fd)
	must(t, err)
	return "127.0.0.1:" + strconv.Itoa(bound.(*unix.SockaddrInet4).Port)
}

func sharePort(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }
