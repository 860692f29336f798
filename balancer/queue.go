package balancer

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// The errors of Wait, besides its context's.
var (
	ErrQueueFull    = errors.New("every backend is at its max_requests, and the queue is full")
	ErrQueueTimeout = errors.New("no backend came under its max_requests in time")
	ErrNoBackend    = errors.New("no backend is available")
)

// recheckPeriod is how soon a waiting request notices room that no other request
// has left: that of a backend which has come back, or whose limit has been raised.
const recheckPeriod = 100 * time.Millisecond

// queue holds the requests that wait for a place under Backend.MaxRequests. In a
// pool with such limits, places are taken and given up only under mu, so a limit
// is never passed and a newcomer never overtakes.
type queue struct {
	mu      sync.Mutex
	waiters list.List // of *waiter, oldest first

	refused atomic.Uint64
}

// waiter is a blocked call of Wait, whose Pick is the queue's to advance.
type waiter struct {
	pick  *Pick
	place *list.Element // nil once it has left the queue
	left  chan struct{}
}

func (m *Member) full() bool {
	limit := m.limit.Load()
	return limit > 0 && int64(m.InFlight()) >= limit
}

// Full reports whether Next failed only because the backends that it could have
// given are at their MaxRequests. The walk then goes on with Wait, or ends with Done.
func (k *Pick) Full() bool { return k.full }

// Wait follows a Next that was Full. It returns the backend once one has room,
// to requests in the order that they came. After an error, the walk has ended.
func (k *Pick) Wait(ctx context.Context) (*Member, error) {
	if !k.full {
		return nil, ErrNoBackend
	}
	q, settings := &k.pool.queue, k.state.settings
	w := &waiter{pick: k, left: make(chan struct{})}
	err := ErrQueueFull
	q.mu.Lock()
	// Room may have come since Next looked.
	if k.choose(); k.full && q.waiters.Len() < settings.QueueSize {
		w.place = q.waiters.PushBack(w)
		q.mu.Unlock()
		err = q.await(ctx, w, settings.QueueTimeout)
		q.mu.Lock()
		q.remove(w)
	}
	q.mu.Unlock()

	switch {
	case k.member != nil:
		return k.member, nil
	case !k.full:
		return nil, ErrNoBackend
	case ctx.Err() == nil:
		q.refused.Add(1)
	}
	k.Done()
	return nil, err
}

func (q *queue) await(ctx context.Context, w *waiter, timeout time.Duration) error {
	expiry, recheck := time.NewTimer(timeout), time.NewTicker(recheckPeriod)
	defer expiry.Stop()
	defer recheck.Stop()
	for {
		select {
		case <-w.left:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-expiry.C:
			return ErrQueueTimeout
		case <-recheck.C:
			// The oldest looks for all, so that they keep their order.
			q.mu.Lock()
			if w.place == q.waiters.Front() {
				q.serve(nil)
			}
			q.mu.Unlock()
		}
	}
}

// serve lets the waiters choose again, until freed, which may be nil, is full.
// It needs q.mu.
func (q *queue) serve(freed *Member) {
	for e := q.waiters.Front(); e != nil && (freed == nil || !freed.full()); {
		w := e.Value.(*waiter)
		e = e.Next()
		if w.pick.choose(); !w.pick.full {
			q.remove(w)
		}
	}
}

func (q *queue) remove(w *waiter) {
	if w.place != nil {
		q.waiters.Remove(w.place)
		w.place = nil
		close(w.left)
	}
}

func (q *queue) length() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.waiters.Len()
}

// releaseLimited gives the pick's place to whoever has waited longest for it.
func (k *Pick) releaseLimited() {
	q, m := &k.pool.queue, k.member
	q.mu.Lock()
	defer q.mu.Unlock()
	st := m.status.Load()
	k.leave()
	if m.limit.Load() > 0 && (st.available() || st.keepsSessions()) {
		q.serve(m)
	}
}
