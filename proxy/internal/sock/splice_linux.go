//go:build !portable

package sock

import (
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pipeSize = 1 << 20
	// maxPipes keeps within the kernel's default allowance for a user's pipes
	// (64 MiB), past which new ones are tiny. Further transfers copy instead.
	maxPipes = 48
	// pipeIdle is how long spare pipes keep their descriptors.
	pipeIdle = time.Second
)

// Splice waits for data on src and moves up to limit bytes of it to dst inside
// the kernel, calling progressed whenever it has to wait again. With no bytes and
// no error, the caller has to copy this time.
func Splice(dst, src *Conn, limit int64, progressed func()) (moved int, readErr, writeErr error) {
	if len(src.unread) > 0 {
		return 0, nil, nil
	}
	for {
		if err := src.WaitRead(); err != nil {
			return 0, err, nil
		}
		p, ok := pipes.get()
		if !ok {
			return 0, nil, nil
		}
		src.readable.take()
		n, errno := src.splice(&src.fd, &p.write, int(min(limit, pipeSize)))
		if errno == unix.EAGAIN {
			pipes.put(p)
			continue
		}
		// A pipe can fill before the socket empties, so a short splice proves nothing.
		src.readable.ready.Store(true)
		switch {
		case errno != 0:
			readErr = src.failure("read", errno)
		case n == 0:
			readErr = src.end()
		default:
			src.received += uint64(n)
			if moved, writeErr = dst.drain(p, n, progressed); writeErr != nil {
				pipes.discard(p) // it still holds this client's bytes
				return moved, nil, writeErr
			}
		}
		pipes.put(p)
		return moved, readErr, nil
	}
}

func (c *Conn) drain(p pipe, size int, progressed func()) (int, error) {
	c.spliced.Store(true)
	moved, reported := 0, -1
	for moved < size {
		n, errno := c.splice(&p.read, &c.fd, size-moved)
		if errno == 0 {
			moved += n
			c.written.Add(int64(n))
			continue
		}
		if moved > reported {
			reported = moved
			progressed()
		}
		if err := c.retryWrite(errno); err != nil {
			return moved, err
		}
	}
	return moved, nil
}

// splice takes its descriptors by address, since c's may be read only under the lock.
func (c *Conn) splice(from, to *int, size int) (int, syscall.Errno) {
	c.mu.RLock()
	n, _, errno := syscall.RawSyscall6(unix.SYS_SPLICE, uintptr(*from), 0, uintptr(*to), 0, uintptr(size), unix.SPLICE_F_MOVE|unix.SPLICE_F_NONBLOCK)
	c.noteFailure(errno)
	c.mu.RUnlock()
	return int(n), errno
}

type pipe struct{ read, write int }

// pipePool lends empty pipes.
type pipePool struct {
	mu       sync.Mutex
	spare    []pipe
	open     int
	unused   int // the fewest spares since the last trim
	trimming bool
}

var pipes pipePool

func (pp *pipePool) get() (pipe, bool) {
	pp.mu.Lock()
	defer pp.mu.Unlock()
	if last := len(pp.spare) - 1; last >= 0 {
		p := pp.spare[last]
		pp.spare, pp.unused = pp.spare[:last], min(pp.unused, last)
		return p, true
	}
	var fds [2]int
	// Pipes only save work, so they leave the second half of the descriptors to sockets.
	if pp.open == maxPipes || Descriptors() > DescriptorLimit()/2 || unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return pipe{}, false
	}
	// A pipe of the default size works too, in more steps.
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize)
	pp.open++
	descriptors.Add(2)
	return pipe{fds[0], fds[1]}, true
}

func (pp *pipePool) put(p pipe) {
	pp.mu.Lock()
	defer pp.mu.Unlock()
	pp.spare = append(pp.spare, p)
	if !pp.trimming {
		pp.trimming = true
		time.AfterFunc(pipeIdle, pp.trim)
	}
}

func (pp *pipePool) discard(p pipe) {
	pp.mu.Lock()
	defer pp.mu.Unlock()
	pp.close(p)
}

func (pp *pipePool) close(p pipe) {
	_ = unix.Close(p.read)
	_ = unix.Close(p.write)
	pp.open--
	descriptors.Add(-2)
}

func (pp *pipePool) trim() {
	pp.mu.Lock()
	defer pp.mu.Unlock()
	for _, p := range pp.spare[:pp.unused] {
		pp.close(p)
	}
	pp.spare = append(pp.spare[:0], pp.spare[pp.unused:]...)
	pp.unused = len(pp.spare)
	if pp.trimming = len(pp.spare) > 0; pp.trimming {
		time.AfterFunc(pipeIdle, pp.trim)
	}
}
