// Package sock provides stream sockets that know whether they are readable.
//
// The net package learns that a socket is empty by reading it, which costs a
// proxy two wasted system calls a request, and a third to check a pooled
// connection before reuse. A Conn is told by a poller instead. That also lets
// it wait without holding a buffer, and notice a peer that leaves while nobody
// is reading.
//
// Linux uses edge-triggered epoll. Other systems, and the build tag
// "portable", get the same behaviour from a reading goroutine.
package sock

import (
	"context"
	"net"
	"os"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/alarm"
)

// ErrWouldBlock is TryRead's answer when nothing has arrived. It is a
// temporary net.Error, which crypto/tls does not hold against a connection.
var ErrWouldBlock net.Error = wouldBlock{}

type wouldBlock struct{}

func (wouldBlock) Error() string   { return "no data yet" }
func (wouldBlock) Timeout() bool   { return true }
func (wouldBlock) Temporary() bool { return true }

// Conn is a net.Conn for one reader and one writer at a time. Its deadlines
// end waits only: an operation that can proceed at once ignores them. A read
// returns io.EOF only if the peer has ended its stream in order, whichever call
// was told of a reset.
type Conn struct {
	// What every read touches comes first.
	closed  atomic.Bool
	patient atomic.Bool
	noWait  bool   // Read acts as TryRead; the reader's own
	unread  []byte // served before the socket; the reader's own
	system
	readable gate

	written       atomic.Int64
	resets        atomic.Bool // by SetResetOnClose
	hungUp        atomic.Bool
	onHangup      atomic.Pointer[func()]
	local, remote net.Addr
	writeStall    time.Duration
	records       gatherer
}

// dialing counts the calls of Dial under way, whose events go to the runtime.
var dialing atomic.Int32

// Dial makes a TCP or Unix connection.
func Dial(ctx context.Context, network, address string) (*Conn, error) {
	dialing.Add(1)
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	dialing.Add(-1)
	if err != nil {
		return nil, err
	}
	return Adopt(conn)
}

// Adopt takes over a TCP or Unix connection from the net package, which the caller
// must not use again, even on error.
func Adopt(conn net.Conn) (*Conn, error) {
	c := &Conn{local: conn.LocalAddr(), remote: conn.RemoteAddr()}
	if err := c.open(conn); err != nil {
		return nil, err
	}
	return c, nil
}

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	for {
		n, err := c.TryRead(p)
		if !WouldBlock(err) || c.noWait {
			return n, err
		}
		if err := c.WaitRead(); err != nil {
			return 0, err
		}
	}
}

// WouldBlock reports whether err is ErrWouldBlock, which is never wrapped.
func WouldBlock(err error) bool {
	_, ok := err.(wouldBlock) //nolint:errorlint // errors.Is is measurable here
	return ok
}

// TryRead reads what has arrived. It makes no system call if nothing has.
func (c *Conn) TryRead(p []byte) (int, error) {
	switch {
	case len(p) == 0:
		return 0, nil
	case len(c.unread) > 0:
		n := copy(p, c.unread)
		if c.unread = c.unread[n:]; len(c.unread) == 0 {
			c.unread = nil
		}
		return n, nil
	case !c.readable.take():
		return 0, ErrWouldBlock
	}
	return c.receive(p)
}

// WaitRead returns when TryRead is worth calling.
func (c *Conn) WaitRead() error {
	if len(c.unread) > 0 {
		return nil
	}
	return c.readable.wait(&c.closed)
}

// Deprioritize marks a connection whose bytes, when it is parked, bring new work.
// Under load it then lets connections with work in progress go first.
func (c *Conn) Deprioritize() { c.patient.Store(true) }

// Park is WaitRead without a goroutine. If it reports true, the caller must leave
// the connection alone: *resume, which must not block, will be called once to
// carry on. Otherwise err is what WaitRead would have returned at once.
func (c *Conn) Park(resume *func()) (parked bool, err error) {
	if len(c.unread) > 0 {
		return false, nil
	}
	if over, err := c.readable.poll(&c.closed); over {
		return false, err
	}
	c.readable.parked.Store(resume)
	if over, _ := c.readable.poll(&c.closed); over {
		c.readable.poke() // the event came in between
	}
	return true, nil
}

// Nudge ends the current or next WaitRead or Park, and makes the TryRead after
// it ask the kernel. Any goroutine may call it.
func (c *Conn) Nudge() { c.readable.signal() }

// Unread puts a copy of p back, to be read first.
func (c *Conn) Unread(p []byte) {
	c.unread = append(append([]byte(nil), p...), c.unread...)
}

// OnHangup has f called when the peer closes or half-closes, or at once if it
// has. It may be called more than once, and must not block.
func (c *Conn) OnHangup(f func()) {
	c.onHangup.Store(&f)
	if c.hungUp.Load() {
		f()
	}
}

// HungUp reports whether the peer has closed or half-closed, perhaps behind unread bytes.
func (c *Conn) HungUp() bool { return c.hungUp.Load() }

func (c *Conn) hangUp() {
	c.hungUp.Store(true)
	if f := c.onHangup.Load(); f != nil {
		(*f)()
	}
}

// Close ends the connection and every wait on it.
func (c *Conn) Close() error { return c.close(c.resets.Load()) }

// Reset is Close with a TCP reset, which the peer cannot take for a clean end.
func (c *Conn) Reset() error { return c.close(true) }

// SetResetOnClose makes Close act as Reset, whoever calls it. It is for as long as the
// peer would take a clean end of the stream for the end of a whole message.
func (c *Conn) SetResetOnClose(on bool) { c.resets.Store(on) }

// ResetsOnClose returns what SetResetOnClose has set.
func (c *Conn) ResetsOnClose() bool { return c.resets.Load() }

func (c *Conn) close(reset bool) error {
	if c.closed.Swap(true) {
		return net.ErrClosed
	}
	err := c.release(reset)
	descriptors.Add(-1)
	c.readable.shut()
	return err
}

// LocalAddr implements net.Conn. For an accepted one it may be the listener's.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	c.readable.deadline.Set(t)
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.readable.deadline.Set(t)
	return nil
}

// SetWriteStall replaces the write deadline: from now on a write fails, as at a
// deadline, when the peer has taken nothing for d. Zero ends that.
func (c *Conn) SetWriteStall(d time.Duration) {
	if c.writeStall = d; d == 0 {
		_ = c.SetWriteDeadline(time.Time{})
	}
}

// gate holds one goroutine until a direction of a socket is ready. A spurious
// signal is harmless: the system call that follows finds nothing to do.
type gate struct {
	ready    atomic.Bool
	parked   atomic.Pointer[func()]        // called in place of a send on wake
	wake     atomic.Pointer[chan struct{}] // nil until somebody waits
	deadline alarm.Alarm
}

func (g *gate) init() {
	g.deadline.Init(g.poke)
}

func (g *gate) signal() {
	g.ready.Store(true)
	g.poke()
}

func (g *gate) poke() {
	if g.parked.Load() != nil {
		if resume := g.parked.Swap(nil); resume != nil {
			(*resume)()
			return
		}
	}
	if wake := g.wake.Load(); wake != nil {
		select {
		case *wake <- struct{}{}:
		default:
		}
	}
}

// take consumes readiness. It comes before the system call, so that an event
// during the call is not lost.
func (g *gate) take() bool { return g.ready.Load() && g.ready.Swap(false) }

// poll reports whether a wait would be over, and how.
func (g *gate) poll(closed *atomic.Bool) (over bool, err error) {
	switch {
	case closed.Load():
		return true, net.ErrClosed
	case g.ready.Load():
		return true, nil
	case g.deadline.Expired():
		return true, os.ErrDeadlineExceeded
	}
	return false, nil
}

func (g *gate) wait(closed *atomic.Bool) error {
	wake := g.wake.Load()
	if wake == nil {
		wake = new(make(chan struct{}, 1))
		g.wake.Store(wake)
	}
	for {
		if over, err := g.poll(closed); over {
			return err
		}
		<-*wake
	}
}

func (g *gate) shut() {
	g.deadline.Stop()
	g.signal()
}
