//go:build !portable

package sock

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	eventBatch     = 512
	coresPerPoller = 4

	// The table of connections has room for descriptors below 2^24.
	pageSize  = 1 << 12
	pageCount = 1 << 12
)

type page [pageSize]atomic.Pointer[Conn]

// The pollers serve the whole process and last as long as it does.
var (
	setup   sync.Mutex
	pollers []int // epoll descriptors
	serial  int32
	table   [pageCount]atomic.Pointer[page]
)

// Init starts the pollers, so that the descriptors they need are taken before
// any can run short. Adopt does the same on demand.
func Init() error {
	setup.Lock()
	defer setup.Unlock()
	return startPollers()
}

func startPollers() error {
	for len(pollers) == 0 || len(pollers)*coresPerPoller < runtime.GOMAXPROCS(0) {
		epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
		if err != nil {
			return os.NewSyscallError("epoll_create1", err)
		}
		// As a non-blocking file, the epoll set is itself watched by the
		// runtime, so a poller with nothing to do holds no thread.
		if err := unix.SetNonblock(epoll, true); err != nil {
			_ = unix.Close(epoll)
			return os.NewSyscallError("fcntl", err)
		}
		raw, err := os.NewFile(uintptr(epoll), "epoll").SyscallConn()
		if err != nil {
			return err
		}
		pollers = append(pollers, epoll)
		go poll(raw)
	}
	return nil
}

func register(c *Conn) error {
	if c.fd >= pageSize*pageCount {
		return fmt.Errorf("descriptor %d: %w", c.fd, unix.EMFILE)
	}
	setup.Lock()
	if len(pollers) == 0 {
		if err := startPollers(); err != nil {
			setup.Unlock()
			return err
		}
	}
	serial++
	c.serial = serial
	epoll := pollers[int(uint32(serial)>>1)%len(pollers)]
	if table[c.fd/pageSize].Load() == nil {
		table[c.fd/pageSize].Store(new(page))
	}
	setup.Unlock()

	slot(c.fd).Store(c)
	event := unix.EpollEvent{
		Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET,
		Fd:     int32(c.fd),
		Pad:    c.serial,
	}
	if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, c.fd, &event); err != nil {
		unregister(c)
		return os.NewSyscallError("epoll_ctl", err)
	}
	return nil
}

// unregister comes before close, which takes the socket out of its epoll set.
func unregister(c *Conn) { slot(c.fd).Store(nil) }

func slot(fd int) *atomic.Pointer[Conn] { return &table[fd/pageSize].Load()[fd%pageSize] }

func poll(raw syscall.RawConn) {
	events := make([]unix.EpollEvent, eventBatch)
	err := raw.Read(func(epoll uintptr) bool {
		for dispatch(epoll, events) == len(events) {
			runtime.Gosched()
		}
		return false
	})
	panic(fmt.Sprintf("sock: the runtime cannot wait for an epoll set: %v", err))
}

// dispatch hands out the events that are pending, and returns their number.
func dispatch(epoll uintptr, events []unix.EpollEvent) int {
	n, _, errno := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, epoll, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		// With no timeout the call is never interrupted.
		panic(os.NewSyscallError("epoll_pwait", errno))
	}
	for _, event := range events[:n] {
		if c := slot(int(event.Fd)).Load(); c != nil && c.serial == event.Pad {
			c.notify(event.Events)
		}
	}
	return int(n)
}
