//go:build !portable

package sock

import (
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxTransfer bounds one system call, and so how long it keeps its thread from
// the scheduler.
const maxTransfer = 1 << 20

type system struct {
	// mu is held for reading around each system call, so that the descriptor
	// cannot be closed and reused for another client under it.
	mu sync.RWMutex
	fd int // -1 once closed

	// thorough is set once a short read no longer proves that the socket is
	// empty: the end of the stream, an error or urgent data lies behind it.
	thorough atomic.Bool

	received uint64        // bytes; the reader's own
	broken   atomic.Uint32 // the errno that has ended the connection
	spliced  atomic.Bool   // a splice has written to it

	epoll    int32
	serial   int32       // tells this socket's events from an earlier owner's of fd
	queued   bool        // in its poller's waiting list; the poller's own
	writable *gate       // apart, since it is seldom used
	stalled  atomic.Bool // a write has had to wait for it
}

func (c *Conn) open(conn net.Conn) error {
	// Closing the original takes the socket out of the runtime's poller.
	defer conn.Close()
	fd, err := duplicate(conn.(syscall.Conn))
	if err != nil {
		return err
	}
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) // a Unix socket has no such option
	return c.watch(fd)
}

func duplicate(conn syscall.Conn) (fd int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var dupErr error
	if err := raw.Control(func(original uintptr) { fd, dupErr = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return 0, err
	}
	return fd, os.NewSyscallError("fcntl", dupErr)
}

// watch makes c the owner of fd, which is closed on error.
func (c *Conn) watch(fd int) error {
	c.fd, c.writable = fd, new(gate)
	c.readable.init()
	c.writable.init()
	if err := register(c); err != nil {
		_ = unix.Close(fd)
		return err
	}
	descriptors.Add(1)
	return nil
}

func (c *Conn) release(reset bool) error {
	c.mu.Lock()
	unregister(c)
	if reset {
		_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	}
	err := quickCall("close", unix.SYS_CLOSE, c.fd, 0)
	c.fd = -1
	c.mu.Unlock()
	c.writable.shut()
	return err
}

// quickCall makes a call that never blocks. If the scheduler knew of it, it would now
// and then hand the core to another thread meanwhile.
func quickCall(name string, call uintptr, fd int, argument uintptr) error {
	if _, _, errno := syscall.RawSyscall(call, uintptr(fd), argument, 0); errno != 0 {
		return os.NewSyscallError(name, errno)
	}
	return nil
}

// transfer calls recvfrom or sendto. The socket never blocks, so the call
// bypasses the scheduler's bookkeeping.
func (c *Conn) transfer(call uintptr, p []byte, flags uintptr) (int, syscall.Errno) {
	c.mu.RLock()
	n, _, errno := syscall.RawSyscall6(call, uintptr(c.fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
	if errno != 0 {
		c.noteFailure(errno)
	}
	c.mu.RUnlock()
	return int(n), errno
}

func (c *Conn) receive(p []byte) (int, error) {
	p = p[:min(len(p), maxTransfer)]
	n, errno := c.transfer(unix.SYS_RECVFROM, p, 0)
	if errno == unix.EAGAIN {
		return 0, ErrWouldBlock
	}
	if errno != 0 || n == 0 || n == len(p) || c.thorough.Load() {
		c.readable.ready.Store(true)
	}
	switch {
	case errno != 0:
		return 0, c.failure("read", errno)
	case n == 0:
		return 0, c.end()
	}
	c.received += uint64(n)
	return n, nil
}

func (c *Conn) send(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		n, errno := c.transfer(unix.SYS_SENDTO, p[written:min(len(p), written+maxTransfer)], unix.MSG_NOSIGNAL)
		if errno == 0 {
			written += n
			c.written.Add(int64(n))
		} else if err := c.retryWrite(errno); err != nil {
			return written, err
		}
	}
	return written, nil
}

// retryWrite returns nil once a write that ended in errno is worth repeating.
func (c *Conn) retryWrite(errno syscall.Errno) error {
	if errno != unix.EAGAIN {
		return c.failure("write", errno)
	}
	if !c.stalled.Swap(true) {
		c.mu.RLock()
		defer c.mu.RUnlock()
		if c.fd < 0 {
			return net.ErrClosed
		}
		return c.subscribe(unix.EPOLL_CTL_MOD, unix.EPOLLOUT) // which few connections ever need
	}
	if c.writeStall > 0 {
		c.writable.deadline.Set(time.Now().Add(c.writeStall))
	}
	if err := c.writable.wait(&c.closed); err != nil {
		return err
	}
	c.writable.take()
	return nil
}

// CloseWrite sends the end of the stream and keeps the other direction open.
func (c *Conn) CloseWrite() error {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return quickCall("shutdown", unix.SYS_SHUTDOWN, c.fd, unix.SHUT_WR)
}

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.writable.deadline.Set(t)
	return nil
}

func (c *Conn) failure(op string, errno syscall.Errno) error {
	if c.closed.Load() {
		return net.ErrClosed
	}
	return &net.OpError{Op: op, Net: c.local.Network(), Source: c.local, Addr: c.remote, Err: errno}
}

func (c *Conn) notify(events uint32) {
	const ended = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR
	if events&(ended|unix.EPOLLPRI) != 0 {
		c.thorough.Store(true)
	}
	if events&(ended|unix.EPOLLPRI|unix.EPOLLIN) != 0 {
		c.readable.signal()
	}
	if events&(ended|unix.EPOLLOUT) != 0 && c.stalled.Load() {
		c.writable.signal()
	}
	if events&ended != 0 {
		c.hangUp()
	}
}
