//go:build !portable

package sock

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	eventBatch     = 512
	coresPerPoller = 4

	// minAdmitted is how many parked sockets a round wakes at least.
	minAdmitted = 128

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
	c.epoll = int32(pollers[int(uint32(serial)>>1)%len(pollers)])
	if table[c.fd/pageSize].Load() == nil {
		table[c.fd/pageSize].Store(new(page))
	}
	setup.Unlock()

	slot(c.fd).Store(c)
	err := c.subscribe(unix.EPOLL_CTL_ADD, 0)
	if err != nil {
		unregister(c)
	}
	return err
}

// subscribe asks for the events of reading, and for more.
func (c *Conn) subscribe(operation int, more uint32) error {
	event := unix.EpollEvent{
		Events: unix.EPOLLIN | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET | more,
		Fd:     int32(c.fd),
		Pad:    c.serial,
	}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(int(c.epoll), operation, c.fd, &event))
}

// unregister comes before close, which takes the socket out of its epoll set.
func unregister(c *Conn) { slot(c.fd).Store(nil) }

// unwatch is for a socket that other descriptors keep open, and so in its epoll set.
func unwatch(c *Conn) { _ = unix.EpollCtl(int(c.epoll), unix.EPOLL_CTL_DEL, c.fd, nil) }

func slot(fd int) *atomic.Pointer[Conn] { return &table[fd/pageSize].Load()[fd%pageSize] }

// poller wakes the goroutines of one epoll set's sockets.
//
// Work in progress goes first: parked sockets, which bring new work, are woken a few at a
// time, with a look for other events in between. Under load that keeps few
// requests in flight, so they need few backend connections and their state is
// still in the cache when their responses come.
type poller struct {
	events    []unix.EpollEvent
	waiting   []*Conn // parked and readable; the oldest at next
	next      int
	lingering lingering
}

func poll(raw syscall.RawConn) {
	p := poller{events: make([]unix.EpollEvent, eventBatch)}
	err := raw.Read(func(epoll uintptr) bool {
		for wait := 0; ; {
			events := p.round(epoll, wait)
			busy := len(p.waiting) > 0 || events == len(p.events)
			if !busy && events == 0 && wait > 0 {
				p.lingering.failed()
				return false
			}
			if wait = 0; !busy && !p.lingering.next() {
				return false
			}
			runtime.Gosched()
			if !busy {
				runtime.Gosched() // now and then the first returns ahead of those that it woke
				if dialing.Load() > 0 {
					return false
				}
				wait = lingerMillis
			}
		}
	})
	panic(fmt.Sprintf("sock: the runtime cannot wait for an epoll set: %v", err))
}

// round hands out the events that are pending or come within some milliseconds, and
// returns their number.
func (p *poller) round(epoll uintptr, wait int) int {
	n, _, errno := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, epoll, uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), uintptr(wait), 0, 0)
	if errno == unix.EINTR {
		return 0 // only a wait is interrupted, and it had found nothing
	}
	if errno != 0 {
		panic(os.NewSyscallError("epoll_pwait", errno))
	}
	woken := 0
	for _, event := range p.events[:n] {
		switch c := slot(int(event.Fd)).Load(); {
		case c == nil || c.serial != event.Pad:
		case event.Events&^unix.EPOLLOUT == unix.EPOLLIN && c.patient.Load() && c.readable.parked.Load() != nil:
			if !c.queued {
				c.queued, p.waiting = true, append(p.waiting, c)
			}
			c.notify(event.Events &^ unix.EPOLLIN)
		default:
			woken++
			c.notify(event.Events)
		}
	}

	// New work gets a share of the turns, so that busy streams cannot starve it.
	admitted := p.waiting[p.next:min(p.next+max(minAdmitted, woken/4), len(p.waiting))]
	for _, c := range admitted {
		c.queued = false
		c.readable.signal()
	}
	if p.next += len(admitted); p.next > len(p.waiting)/2 {
		p.waiting, p.next = slices.Delete(p.waiting, 0, p.next), 0
	}
	return int(n)
}
