//go:build !portable

package sock

import (
	"net"
	"net/netip"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// inherited are the options that the net package sets on each connection. Linux
// copies them from the listener, which saves five system calls a client.
var inherited = []struct{ level, name, value int }{
	{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
	{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
	{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 15},
	{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 15},
	{unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 9},
}

// Listener accepts Conns, for one goroutine at a time.
type Listener struct {
	*net.TCPListener
	watched Conn // a second descriptor of the socket, in our own epoll set
}

// Listen takes over the accepting and the closing of tcp, even on error.
func Listen(tcp *net.TCPListener) (*Listener, error) {
	l := &Listener{TCPListener: tcp}
	l.watched.local = tcp.Addr()
	fd, err := duplicate(tcp)
	if err == nil {
		err = l.watched.watch(fd)
	}
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) // inherited too, but not every kernel has it
	for _, option := range inherited {
		if err := unix.SetsockoptInt(fd, option.level, option.name, option.value); err != nil {
			_ = l.Close()
			return nil, os.NewSyscallError("setsockopt", err)
		}
	}
	return l, nil
}

// Next waits for a connection. After Close it returns net.ErrClosed.
func (l *Listener) Next() (*Conn, error) {
	w := &l.watched
	for {
		var peer unix.RawSockaddrInet6
		size := uint32(unsafe.Sizeof(peer))
		w.readable.take()
		w.mu.RLock()
		fd, _, errno := syscall.RawSyscall6(unix.SYS_ACCEPT4, uintptr(w.fd), uintptr(unsafe.Pointer(&peer)), uintptr(unsafe.Pointer(&size)),
			unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
		w.mu.RUnlock()
		switch errno {
		case 0:
			c := &Conn{local: w.local, remote: net.TCPAddrFromAddrPort(addrPort(&peer))}
			if err := c.watch(int(fd)); err != nil {
				return nil, err
			}
			return c, nil
		case unix.EAGAIN:
			if err := w.WaitRead(); err != nil {
				return nil, err
			}
		case unix.EINTR, unix.ECONNABORTED:
		default:
			return nil, w.failure("accept", errno)
		}
	}
}

func addrPort(raw *unix.RawSockaddrInet6) netip.AddrPort {
	addr := netip.AddrFrom16(raw.Addr)
	if raw.Family == unix.AF_INET {
		addr = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(raw)).Addr)
	}
	port := (*[2]byte)(unsafe.Pointer(&raw.Port))
	return netip.AddrPortFrom(addr, uint16(port[0])<<8|uint16(port[1]))
}

// Close ends Next. Another process that has the socket can go on accepting.
func (l *Listener) Close() error {
	l.watched.mu.RLock()
	unwatch(&l.watched)
	l.watched.mu.RUnlock()
	_ = l.watched.Close()
	return l.TCPListener.Close()
}
