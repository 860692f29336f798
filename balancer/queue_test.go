package balancer

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kwise/internal/testkit"
)

func limited(k, limit int) []Backend {
	backends := equalBackends(k)
	for i := range backends {
		backends[i].MaxRequests = limit
	}
	return backends
}

// begin returns a pick for the key "k", and its backend's name or "" if it has none.
func begin(p *Pool, token string) (*Pick, string) {
	pick := new(Pick)
	p.Resume(pick, []byte("k"), []byte(token), t0)
	if m, ok := pick.Next(); ok {
		return pick, m.Name()
	}
	return pick, ""
}

// enqueue has a pick Wait, and returns where its backend's name or its error arrives.
func enqueue(ctx context.Context, t *testing.T, p *Pool, pick *Pick) <-chan string {
	t.Helper()
	result, before := make(chan string, 1), p.queue.length()
	go func() {
		if m, err := pick.Wait(ctx); err != nil {
			result <- err.Error()
		} else {
			result <- m.Name()
		}
	}()
	testkit.Eventually(t, "a request to queue", func() bool { return p.queue.length() > before })
	return result
}

func TestMaxRequestsHoldsUnderAnyConcurrency(t *testing.T) {
	for name, o := range variants {
		for _, o.Keyless = range []Keyless{Random, LeastRequests} {
			o.Backends, o.QueueTimeout = withBackups(limited(3, 2)), time.Hour
			p, _ := newPool(t, o)
			held := map[string]*atomic.Int64{"b0000": {}, "b0001": {}, "b0002": {}}
			var clients sync.WaitGroup
			for c := range 16 {
				clients.Go(func() {
					var pick Pick
					for i := range 100 {
						p.Pick(&pick, []byte(strconv.Itoa(i))[:c%2], t0)
						m, ok := pick.Next()
						if !ok {
							m, _ = pick.Wait(t.Context())
						}
						if m == nil || held[m.Name()] == nil || held[m.Name()].Add(1) > 2 {
							t.Errorf("%s, %s: got no backend, a backup, or one at its limit", name, o.Keyless)
							pick.Done()
							return
						}
						runtime.Gosched()
						held[m.Name()].Add(-1)
						pick.Done()
					}
				})
			}
			clients.Wait()
		}
	}
}

func TestFullBackendsDivertAndThenQueueInOrder(t *testing.T) {
	p, _ := newPool(t, Options{Backends: limited(2, 1), QueueSize: 3, QueueTimeout: time.Hour})
	order := p.Explain([]byte("k")).Order
	first, home := begin(p, "")
	if !first.HasNext() {
		t.Error("a retry would find nothing in an idle pool")
	}
	second, other := begin(p, "")
	if home != order[0] || other != order[1] || second.Diverted() != DivertedMaxRequests || first.HasNext() {
		t.Fatalf("went to %s and to %s for %s, want %v", home, other, second.Diverted(), order)
	}

	leaving, leave := context.WithCancel(t.Context())
	var results []<-chan string
	for _, ctx := range []context.Context{t.Context(), leaving, t.Context()} {
		pick, _ := begin(p, "")
		results = append(results, enqueue(ctx, t, p, pick))
	}
	surplus, _ := begin(p, "")
	if _, err := surplus.Wait(t.Context()); !errors.Is(err, ErrQueueFull) || p.Report().Queued != 3 {
		t.Errorf("one too many got %v, with %d queued", err, p.Report().Queued)
	}
	leave()
	left := <-results[1]
	second.Done()
	first.Done()
	if a, b := <-results[0], <-results[2]; a != other || b != home || left != context.Canceled.Error() {
		t.Errorf("the queue gave %q, %q and %q", a, left, b)
	}
}

func TestWaitersNoticeChanges(t *testing.T) {
	o := Options{Backends: limited(2, 1), QueueTimeout: time.Hour}
	p, _ := newPool(t, o)
	p.SetHealthy("b0001", false)
	begin(p, "")
	for _, step := range []struct {
		change func()
		want   string
	}{
		{func() { p.SetHealthy("b0001", true) }, "b0001"},
		{func() { o.Backends[0].MaxRequests = 2; reload(t, p, o) }, "b0000"},
		{func() { p.SetHealthy("b0000", false); p.SetHealthy("b0001", false) }, ErrNoBackend.Error()},
	} {
		pick, _ := begin(p, "")
		result := enqueue(t.Context(), t, p, pick)
		if step.change(); <-result != step.want {
			t.Errorf("the wait did not end with %s", step.want)
		}
	}
}

func TestASessionWaitsForItsOwnBackend(t *testing.T) {
	p, _ := newPool(t, Options{Backends: limited(2, 1), Sticky: true, QueueTimeout: time.Hour})
	first, home := begin(p, "")
	pick, name := begin(p, first.Token())
	if name != "" || !pick.Full() {
		t.Fatalf("a session on a full backend went to %q", name)
	}
	result := enqueue(t.Context(), t, p, pick)
	if first.Done(); <-result != home {
		t.Error("the session did not get its backend")
	}
}

func TestRefusalsAreAFinding(t *testing.T) {
	p, _ := newPool(t, Options{Backends: limited(1, 1), QueueTimeout: time.Millisecond})
	begin(p, "")
	for range 3 {
		pick, _ := begin(p, "")
		if _, err := pick.Wait(t.Context()); !errors.Is(err, ErrQueueTimeout) {
			t.Fatalf("the wait ended with %v", err)
		}
	}
	if r := p.Report(); brief(r.Assessment) != "saturated" || r.Status != StatusCritical || r.Backends[0].InFlight != 1 {
		t.Errorf("found %+v with %+v", r.Assessment, r.Backends[0])
	}
}
