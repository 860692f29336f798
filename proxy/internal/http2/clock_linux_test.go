//go:build !portable

package http2

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
	"kwise/proxy/internal/http1"
)

func TestClient_ConnectionToAHostThatHasGoneIsClosed(t *testing.T) {
	r, conn := connect(t)
	raw, err := r.far.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	_ = raw.Control(func(fd uintptr) {
		err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
	})
	if err != nil {
		t.Skip("this kernel has no socket filters:", err)
	}
	s := open(t, conn)
	defer s.Close()
	testkit.Eventually(t, "the connection to be closed", func() bool {
		outwait(conn)
		return s.Orphaned()
	})
	if err := s.Response(new(http1.Response)); !errors.Is(err, errSilent) {
		t.Errorf("got %v", err)
	}
}
