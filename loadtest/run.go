package loadtest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// interruptGrace is how long replies are awaited after an interrupt.
	interruptGrace = time.Second
	// redialPause keeps a closed loop from spinning on a dead target.
	redialPause = 10 * time.Millisecond
	// parallelDials keeps the opening connections within a small accept queue.
	parallelDials = 32
)

// Run sends requests until the duration is over, the count is reached, the
// keys end or ctx ends, and reports on them in every case. It returns within
// the duration and twice the timeout of its first request.
//
// Failed requests are part of the Result. An error means that the options are
// wrong or the connections could not be opened, and nothing was sent; or that
// the keys failed, and the Result covers the requests before that.
func Run(ctx context.Context, o Options) (Result, error) {
	r, err := newRun(o)
	if err != nil {
		return Result{}, err
	}
	// Connections outlive ctx by the grace, so that counts on both sides agree.
	wire, cutWire := context.WithCancel(context.WithoutCancel(ctx))
	defer cutWire()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(interruptGrace, cutWire) })()

	clients, err := r.connect(wire)
	if err != nil && ctx.Err() == nil {
		return Result{}, err
	}

	// An open loop that is behind gets one timeout's length to catch up.
	r.start = time.Now()
	limit := r.Duration
	if r.Rate > 0 {
		limit += r.Timeout
	}
	sending, stopSending := context.WithTimeout(ctx, limit)
	defer stopSending()
	var workers sync.WaitGroup
	for _, c := range clients {
		workers.Go(func() { r.work(sending, wire, c) })
	}
	done := make(chan struct{})
	go func() {
		workers.Wait()
		close(done)
	}()
	stoppedAt := r.watch(sending, done)
	return r.finish(ctx.Err() != nil, stoppedAt)
}

// run is the state of one call of Run.
type run struct {
	Options
	template *requestTemplate
	tls      *tls.Config // nil for plain HTTP
	tally    *tally
	start    time.Time

	// claiming is held while Keys is read, which may block for ever, so only
	// workers take it.
	claiming sync.Mutex
	claimed  atomic.Int64
	ended    atomic.Pointer[ending] // nil while there is more to claim
}

type ending struct {
	by  Stop
	err error
}

func newRun(o Options) (*run, error) {
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	template, err := newRequestTemplate(o)
	if err != nil {
		return nil, err
	}
	r := &run{Options: o, template: template, tally: newTally(template.url.Redacted())}
	if template.url.Scheme == "https" {
		r.tls = cmp.Or(o.TLS, &tls.Config{}).Clone()
		r.tls.ServerName = cmp.Or(r.tls.ServerName, template.url.Hostname())
		r.tls.NextProtos = []string{"http/1.1"}
	}
	return r, nil
}

// connect opens every connection before the clock starts.
func (r *run) connect(ctx context.Context) ([]*client, error) {
	clients := make([]*client, r.Connections)
	if r.Requests > 0 {
		clients = clients[:min(int64(len(clients)), r.Requests)]
	}
	var failure atomic.Pointer[error]
	var dialers sync.WaitGroup
	for first := range parallelDials {
		dialers.Go(func() {
			for i := first; i < len(clients) && failure.Load() == nil; i += parallelDials {
				clients[i] = &client{run: r}
				if _, err := clients[i].dial(ctx, time.Now().Add(r.Timeout)); err != nil {
					failure.CompareAndSwap(nil, &err)
				}
			}
		})
	}
	dialers.Wait()
	if err := failure.Load(); err != nil {
		return nil, fmt.Errorf("cannot open %d connections to the target: %w", len(clients), *err)
	}
	return clients, nil
}

// work sends one client's requests. It allocates nothing for one that succeeds.
func (r *run) work(sending, wire context.Context, c *client) {
	defer c.close()
	timer := time.NewTimer(0)
	defer timer.Stop()
	pause := func(d time.Duration) {
		timer.Reset(d)
		select {
		case <-timer.C:
		case <-sending.Done():
		}
	}
	for sending.Err() == nil {
		offset, ok := r.claim(c)
		if !ok {
			return
		}
		now := time.Now()
		due := now
		if r.Rate > 0 {
			if due = r.start.Add(offset); due.After(now) {
				pause(due.Sub(now))
				now = time.Now()
			}
		}
		if sending.Err() != nil {
			return
		}
		r.tally.begin()
		o := c.exchange(wire, now)
		if o.err != nil && wire.Err() != nil {
			r.tally.abandon()
			return
		}
		c.lastUsed = time.Now()
		r.tally.record(o, due, c.lastUsed)
		if r.Rate == 0 && (o.failure == failConnect || o.failure == failTLS) {
			pause(redialPause)
		}
	}
}

// claim builds the next request in c. In an open loop, request i is due at an
// offset of i/Rate from the start, whatever became of those before it.
func (r *run) claim(c *client) (offset time.Duration, ok bool) {
	r.claiming.Lock()
	defer r.claiming.Unlock()
	end := func(by Stop, err error) (time.Duration, bool) {
		r.ended.CompareAndSwap(nil, &ending{by, err})
		return 0, false
	}
	i := r.claimed.Load()
	switch {
	case r.ended.Load() != nil:
		return 0, false
	case r.Requests > 0 && i >= r.Requests:
		return end(StopRequests, nil)
	case r.Rate > 0 && i >= r.dueWithin(r.Duration):
		return end(StopDuration, nil)
	case r.Rate > 0:
		offset = time.Duration(float64(i) / r.Rate * float64(time.Second))
	}
	var key []byte
	if r.Keys != nil {
		var err error
		if key, err = r.Keys.Next(); errors.Is(err, io.EOF) {
			return end(StopKeys, nil)
		} else if err != nil {
			return end(StopKeyError, err)
		}
	}
	r.claimed.Add(1)
	c.request = r.template.appendRequest(c.request[:0], key)
	return offset, true
}

// dueWithin counts the requests that an open loop schedules before d.
func (r *run) dueWithin(d time.Duration) int64 {
	return int64(math.Ceil(r.Rate * float64(d) / float64(time.Second)))
}

// watch reports progress until the workers are done, or until sending is over
// and those that remain are only waiting for a key. It returns when sending
// stopped.
func (r *run) watch(sending context.Context, done <-chan struct{}) (stoppedAt time.Time) {
	progress := time.NewTicker(time.Second)
	defer progress.Stop()
	stop := sending.Done()
	var settle <-chan time.Time
	for {
		select {
		case <-done:
			return cmp.Or(stoppedAt, time.Now())
		case <-stop:
			stop, stoppedAt, settle = nil, time.Now(), time.Tick(100*time.Millisecond)
		case <-settle:
			if r.tally.inFlight() == 0 {
				return stoppedAt
			}
		case <-progress.C:
			if r.Progress != nil && stop != nil {
				r.Progress(r.tally.snapshot(r.start, time.Now()))
			}
		}
	}
}

func (r *run) finish(interrupted bool, stoppedAt time.Time) (Result, error) {
	// From here on no worker reads another key.
	r.ended.CompareAndSwap(nil, &ending{by: StopDuration})
	ended := *r.ended.Load()
	if interrupted {
		ended.by = StopInterrupt
	}
	if ended.by == StopDuration {
		stoppedAt = r.start.Add(r.Duration)
	}
	result := r.tally.snapshot(r.start, stoppedAt)
	result.StoppedBy = ended.by
	if r.Rate == 0 {
		return result, ended.err
	}

	// What was due and never sent is not allowed to vanish from the report.
	due := r.dueWithin(min(stoppedAt.Sub(r.start), r.Duration))
	if r.Requests > 0 {
		due = min(due, r.Requests)
	}
	if by := r.ended.Load().by; by == StopKeys || by == StopKeyError {
		due = min(due, r.claimed.Load())
	}
	switch unsent := due - result.Requests - result.Abandoned; {
	case unsent <= 0:
	case interrupted:
		result.Abandoned += unsent
	default:
		result.Requests += unsent
		result.Errors[failUnsent] = unsent
	}
	return result, ended.err
}
