//go:build !portable

package sock

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"kwise/internal/testkit"
)

func TestConn_KernelHoldsLittleForAPeerThatDoesNotRead(t *testing.T) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // as the proxy does
	tcp, err := config.Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	listener, err := Listen(tcp.(*net.TCPListener))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	dialed, err := Dial(t.Context(), "tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer dialed.Close()
	accepted, err := listener.Next()
	if err != nil {
		t.Fatal(err)
	}
	defer accepted.Close()

	for name, conn := range map[string]*Conn{"dialed": dialed, "accepted": accepted} {
		go func() { _, _ = conn.Write(make([]byte, 16<<20)) }()
		testkit.Eventually(t, "the write to wait", conn.stalled.Load)
		if unsent, err := unix.IoctlGetInt(conn.fd, unix.SIOCOUTQNSD); err != nil || unsent > 256<<10 {
			t.Errorf("the %s socket holds %d bytes, with error %v", name, unsent, err)
		}
	}
}
