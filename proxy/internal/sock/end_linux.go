//go:build !portable

package sock

import (
	"io"
	"syscall"

	"golang.org/x/sys/unix"
)

// Linux reports a reset, or a timeout of TCP's, to one system call. If that is a
// write, the reads that follow find what looks like an orderly end of the stream.

// noteFailure keeps the error of a call for the reader. The caller still holds c.mu.
// EPIPE says that the peer had ended its stream first, or that the error is spent.
func (c *Conn) noteFailure(errno syscall.Errno) {
	if errno == unix.ECONNRESET || errno == unix.ETIMEDOUT || errno == unix.ECONNABORTED ||
		errno == unix.EHOSTUNREACH || errno == unix.ENETUNREACH || errno == unix.EHOSTDOWN {
		c.broken.Store(uint32(errno))
	}
}

// end returns what a read of no bytes means: io.EOF, or the error that broke the stream.
func (c *Conn) end() error {
	c.mu.Lock() // a write that has taken the error has noted it by then
	defer c.mu.Unlock()
	if errno := syscall.Errno(c.broken.Load()); errno != 0 {
		return c.failure("read", errno)
	}
	if c.spliced.Load() && c.diedWithoutFIN() {
		return c.failure("read", unix.ECONNRESET)
	}
	return io.EOF
}

// diedWithoutFIN finds a reset that nobody was told of: a splice that meets one after
// it has moved some bytes returns only their number. A FIN counts as a byte received.
func (c *Conn) diedWithoutFIN() bool {
	info, dead := c.dead()
	return dead && info.Bytes_received == c.received
}

// dead reports whether TCP has given the connection up. The caller holds c.mu.
func (c *Conn) dead() (*unix.TCPInfo, bool) {
	info, err := unix.GetsockoptTCPInfo(c.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	return info, err == nil && info.State == unix.BPF_TCP_CLOSE
}
