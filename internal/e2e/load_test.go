//go:build linux

package e2e

import (
	"sync"
	"sync/atomic"
	"testing"

	"kwise/internal/testkit"
)

// maxFailures ends a load whose test has failed beyond doubt.
const maxFailures = 1000

// load is skewed traffic that runs in the background until it is stopped. A
// test paces its events by the count of requests, so that they fall under load
// at any speed.
type load struct {
	t        testing.TB
	sent     atomic.Int64
	stopping atomic.Bool
	workers  sync.WaitGroup

	mu     sync.Mutex
	failed []reply
}

func startLoad(k *instance, method string) *load {
	l, keys := &load{t: k.t}, testkit.Zipf(2, 1<<15, 10_000, 0.8)
	k.t.Cleanup(func() { l.stop() })
	for range connections {
		c := k.connect()
		l.workers.Go(func() {
			for !l.stopping.Load() {
				n := int(l.sent.Add(1))
				path := "/"
				if n%16 == 0 {
					path = pathSplit
				}
				c.send(method, path, keys[n%len(keys)])
				r := c.receive()
				if r.err == nil {
					continue
				}
				l.fail(r)
				c.close()
				var err error
				if c, err = dial(k.proxy); err != nil {
					l.fail(reply{err: err})
					l.stopping.Store(true)
					return
				}
			}
			c.close()
		})
	}
	return l
}

func (l *load) fail(r reply) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failed = append(l.failed, r); len(l.failed) >= maxFailures {
		l.stopping.Store(true)
	}
}

// await returns once n more requests have been sent.
func (l *load) await(n int) {
	l.t.Helper()
	target := l.sent.Load() + int64(n)
	testkit.Eventually(l.t, "the load to advance", func() bool { return l.sent.Load() >= target || l.stopping.Load() })
	if l.stopping.Load() {
		_, failed := l.stop()
		l.t.Fatalf("the load gave up after %d failures, of which the first was: %v", len(failed), failed[0].err)
	}
}

// stop lets the requests in flight finish.
func (l *load) stop() (sent int, failed []reply) {
	l.stopping.Store(true)
	l.workers.Wait()
	return int(l.sent.Load()), l.failed
}
