package front

import (
	"context"
	"slices"
	"sync"
	"time"

	"kwise/proxy/internal/alarm"
	"kwise/proxy/internal/forward"
)

// trimInterval is how often surplus workers retire.
const trimInterval = time.Second

// task is something that can go on: an HTTP/1 connection, an HTTP/2 request, or a job.
type task interface{ run(w *worker) }

type job func()

func (j job) run(*worker) { j() }

// workerPool matches tasks with workers.
//
// One worker serves the whole queue if nothing makes it wait. In case something
// does, or another core is free, a further worker is always on its way while the
// queue is not empty.
type workerPool struct {
	server   *Server
	mu       sync.Mutex
	queue    []task
	next     int  // index of the oldest in queue
	summoned bool // a worker is on its way

	// The worker that worked last is taken first, so that a surplus retires.
	idle   []*worker
	unused int // the fewest idle since the last trim
	closed bool
	_      [32]byte // fills two cache lines
}

// dispatch has a worker carry on with t. It does not block.
func (p *workerPool) dispatch(t task) {
	p.mu.Lock()
	p.queue = append(p.queue, t)
	p.summon()
	p.mu.Unlock()
}

// yield puts t behind the tasks that are waiting, and reports whether there are any.
// If so, the caller must leave t alone.
//
// Tasks yield between a system call and the work around it. A round's calls then
// follow each other, and so does its work, which is far cheaper than taking turns:
// each side pushes the other out of the processor's caches and predictors.
func (p *workerPool) yield(t task) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) == 0 {
		return false
	}
	p.queue = append(p.queue, t) // a worker has been summoned for the others
	return true
}

func (p *workerPool) schedule(j func()) { p.dispatch(job(j)) }

func (p *workerPool) summon() {
	if p.summoned {
		return
	}
	p.summoned = true
	last := len(p.idle) - 1
	if last < 0 {
		go (&worker{server: p.server, pool: p, wake: make(chan bool, 1), summoned: true}).run()
		return
	}
	w := p.idle[last]
	p.idle[last] = nil
	p.idle, p.unused = p.idle[:last], min(p.unused, last)
	w.wake <- true
}

// take waits for w's next task, or returns nil if w is to retire.
func (p *workerPool) take(w *worker) task {
	for {
		p.mu.Lock()
		if w.summoned {
			w.summoned, p.summoned = false, false
		}
		if p.next < len(p.queue) {
			t := p.queue[p.next]
			if p.next++; p.next > len(p.queue)/2 {
				p.queue, p.next = slices.Delete(p.queue, 0, p.next), 0
			}
			if len(p.queue) > 0 {
				p.summon()
			}
			p.mu.Unlock()
			return t
		}
		if p.closed {
			w.wake <- false
		} else {
			p.idle = append(p.idle, w)
		}
		p.mu.Unlock()
		if w.summoned = <-w.wake; !w.summoned {
			return nil
		}
	}
}

// trim retires the workers that were not needed since the last trim, or with
// closing, all of them from now on.
func (p *workerPool) trim(closing bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed = p.closed || closing; p.closed {
		p.unused = len(p.idle)
	}
	for _, w := range p.idle[:p.unused] {
		w.wake <- false
	}
	p.idle = slices.Delete(p.idle, 0, p.unused)
	p.unused = len(p.idle)
}

// workerPools spreads connections over several pools, to spare their locks.
type workerPools []workerPool

func (ps workerPools) of(c *connection) *workerPool { return &ps[c.serial%uint64(len(ps))] }

// tend trims the pools until ctx ends, and then closes them.
func (ps workerPools) tend(ctx context.Context) {
	trim := func() {
		for i := range ps {
			ps[i].trim(ctx.Err() != nil)
		}
	}
	alarm.Repeat(ctx, trimInterval, trimInterval, trim)
	trim()
}

// stage is how far a task has taken its exchange.
type stage uint8

const (
	unbegun  stage = iota
	begun          // the request is ready to be written
	awaiting       // the response
	answered       // its first bytes have been read
)

// awaitResponse takes an exchange that has begun up to where it can be completed. If
// it reports false, t has yielded or is parked, and the caller must leave it alone.
func (p *workerPool) awaitResponse(t task, x *forward.Exchange, at *stage, resume *func()) bool {
	if *at == begun {
		if *at = awaiting; p.yield(t) {
			return false
		}
	}
	if *at == awaiting {
		if x.Park(resume) {
			return false
		}
		if *at = answered; p.yield(t) {
			return false
		}
	}
	return true
}
