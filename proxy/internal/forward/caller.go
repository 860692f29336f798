package forward

import (
	"errors"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/upstream"
)

// Client is the front end's half of an exchange.
type Client interface {
	// Inform sends a 1xx response, if the client can take one.
	Inform(head *http1.Response) error

	// Respond starts the final response, whose Length is a count or Unknown.
	Respond(head *http1.Response, hasBody bool) http1.Sink

	// StopReading ends any wait for the request body, until ResumeReading.
	StopReading()
	ResumeReading()

	// AllowWriting bounds the waits for the client to take the response. Any
	// goroutine may call it, and StopReading.
	AllowWriting(until time.Time)
}

// Caller is a source of requests, one at a time: an HTTP/1 connection or an
// HTTP/2 stream. Any goroutine may call its methods, after Init and Bind.
type Caller struct {
	peer   *route.Peer
	serial uint64
	watch  watchdog
	logins []*login // the least recently used first; only its exchanges touch them

	descriptors upstream.Descriptors
}

// Init comes first. The holder counts what each exchange buffers.
func (c *Caller) Init(client Client, holder *memory.Holder) {
	c.watch.init(client)
	c.watch.holder = holder
}

// Bind says whom the next requests are from. The serial number spreads connections
// over the stripes of a Tally.
func (c *Caller) Bind(peer *route.Peer, serial uint64, descriptors upstream.Descriptors) {
	c.peer, c.serial, c.descriptors = peer, serial, descriptors
}

// Hangup notes that the client has closed at least its sending side.
func (c *Caller) Hangup() { c.watch.hangup() }

// Left stops the exchange of a client that has gone.
func (c *Caller) Left() {
	c.watch.hangup() // in case the exchange has not begun
	c.watch.stop(fault.ClientClosed.Because(errClientLeft))
}

// CutShort stops the exchange for a shutdown, and any that begins later.
func (c *Caller) CutShort() { c.watch.cutShort(fault.ShutDown.Because(errShutDown)) }

// ErrShed is the cause of an exchange that Shed has stopped.
var ErrShed = errors.New("its connection held the most when limits.memory ran short")

// Shed is CutShort to free memory, and reports whether an exchange was under way.
func (c *Caller) Shed() bool { return c.watch.cutShort(fault.MemoryLimit.Because(ErrShed)) }

// Close releases the timer and any logins, after the last exchange.
func (c *Caller) Close() {
	c.watch.alarm.Stop()
	c.closeLogins()
}

// Outcome is what a front end needs to know of a completed exchange.
type Outcome struct {
	Status      int
	End         time.Time
	Failed      bool
	Aborted     bool          // the response is incomplete, which the client must be shown
	Interrupted bool          // the client has been told to stop reading and writing
	BodyTaken   bool          // the request's body has been read to its end
	Stall       time.Duration // that the client may take over what has yet to be written
	Cause       error         // of a failure
}
