//go:build unix

package handover

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestStart_LeavesTheSocketsAsTheyWereAfterAFailure(t *testing.T) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	for script, want := range map[string]string{
		"exit 3":                            "ended before it was ready (exit status 3)",
		`echo '{"error": "no config"}' >&3`: "could not start: no config",
		"exec sleep 60":                     "stopped before it was ready: too slow",
	} {
		patience := time.Minute
		if strings.Contains(script, "sleep") {
			patience = 10 * time.Millisecond
		}
		ctx, cancel := context.WithTimeoutCause(t.Context(), patience, errors.New("too slow"))
		_, err := Start(ctx, Program{"/bin/sh", []string{"sh", "-c", script}}, Sockets{"web": {listener}}, "notes")
		if cancel(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", script, err, want)
		}
	}

	raw, err := listener.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			if flags, err := unix.FcntlInt(fd, unix.F_GETFL, 0); err != nil || flags&unix.O_NONBLOCK == 0 {
				t.Errorf("the listener now blocks: flags %#x, %v", flags, err)
			}
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}
