// Package broadcast sends one request to every backend of a pool, as a purge of
// caches needs, and tells whether they all did it.
package broadcast

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/upstream"
)

const (
	// MaxBody bounds the body of a request, and that of the response which is kept.
	MaxBody = 64 << 10

	// BytesPerBackend is about what Send holds for each member, until it returns.
	BytesPerBackend = 128

	// unhealthyWait is all the time that a backend which is down or ejected gets,
	// since every broadcast waits for it.
	unhealthyWait = 250 * time.Millisecond

	linesPerSecond = 5
)

var (
	errNoSlot  = errors.New("too many other broadcasts were on their way")
	errTimeout = errors.New("no answer in time")
)

// Rule says which requests are broadcast, and for whom.
type Rule struct {
	Methods []string
	From    []netip.Prefix // empty allows any client
}

// Takes reports whether requests with this method are broadcast.
func (r *Rule) Takes(method []byte) bool {
	for _, m := range r.Methods {
		if m == string(method) {
			return true
		}
	}
	return false
}

// Allows reports whether a client may broadcast.
func (r *Rule) Allows(client netip.Addr) bool {
	return len(r.From) == 0 || slices.ContainsFunc(r.From, func(p netip.Prefix) bool { return p.Contains(client) })
}

// Sender sends one pool's broadcasts. It lasts through reloads.
type Sender struct {
	slots        *slots
	log          *slog.Logger
	lines        fault.Throttle
	sent, missed atomic.Uint64
}

// NewSender returns a Sender that logs each backend which does not do what was asked.
func NewSender(log *slog.Logger) *Sender { return &Sender{slots: newSlots(), log: log} }

// Counts returns the number of broadcasts, and the sum of their Result.Out.
func (s *Sender) Counts() (sent, missed uint64) { return s.sent.Load(), s.missed.Load() }

// Send sends a copy of r, which has no Stream, to each member's servers at once, as
// far as the slots allow. It returns when all have answered, or ctx has ended.
func (s *Sender) Send(ctx context.Context, client netip.Addr, payer upstream.Descriptors, r *http1.Request, members []*balancer.Member) Result {
	var copies, unhealthy []*delivery
	for _, m := range members {
		for _, server := range m.Target().(*upstream.Backend).Servers(ctx) {
			if d := (&delivery{member: m, server: server}); m.Healthy() {
				copies = append(copies, d)
			} else {
				unhealthy = append(unhealthy, d)
			}
		}
	}
	copies = append(copies, unhealthy...) // the others come first in the wait for slots

	own := s.slots.join(client)
	defer s.slots.leave(own)
	var sending sync.WaitGroup
	var kept responses
	for _, d := range copies {
		if !s.slots.take(ctx, own) {
			d.err = errNoSlot
			continue
		}
		sending.Go(func() {
			defer s.slots.give(own)
			d.send(ctx, *r, payer, &kept)
		})
	}
	sending.Wait()

	result, failed, out := judge(copies, kept.byStatus)
	s.sent.Add(1)
	s.missed.Add(uint64(len(out)))
	s.logEach("a backend failed a broadcast", failed)
	s.logEach("a backend that is out missed a broadcast", out)
	return result
}

func (s *Sender) logEach(message string, copies []*delivery) {
	for _, d := range copies {
		if suppressed, ok := s.lines.Admit(linesPerSecond); ok {
			s.log.Warn(message, "backend", d.member.Name(), "error", d.err, "suppressed", suppressed)
		}
	}
}

// delivery is the copy of a request for one server of a backend.
type delivery struct {
	member      *balancer.Member
	server      upstream.Server
	status      int // 0 without a response
	unreachable bool
	err         error // why it was not done, if it was not
}

func (d *delivery) send(ctx context.Context, r http1.Request, payer upstream.Descriptors, kept *responses) {
	defer func() {
		if value := recover(); value != nil {
			d.status, d.err = 0, fmt.Errorf("panic: %v", value)
		}
	}()
	if !d.member.Healthy() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, unhealthyWait)
		defer cancel()
	}
	repeatable := r.Idempotent() || string(r.Method) == "PURGE" || string(r.Method) == "BAN"
	f := d.server.Fetch(ctx, &r, repeatable, payer, func(head *http1.Response, body http1.Source) {
		d.status, d.err = head.Status, fmt.Errorf("status %d", head.Status)
		kept.add(readResponse(head, body))
	})
	if !f.Failed() {
		return
	}
	d.err = f.Cause
	// A dial can notice the deadline before ctx does.
	if deadline, has := ctx.Deadline(); has && !time.Now().Before(deadline) {
		d.err = errTimeout
	} else if ctx.Err() == nil && !errors.Is(f.Cause, upstream.ErrCrowded) {
		d.unreachable = f.Reason == fault.ConnectFailed && f.BlamesBackend()
	}
}
