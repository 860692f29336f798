package balancer

import (
	"slices"
	"testing"
	"time"
)

// Which backends were full must not be remembered once they have no limit.
func TestImbalanceLimitForgetsAMaxRequestsThatIsLifted(t *testing.T) {
	p, _ := newPool(t, Options{Backends: limited(2, 1), MaxImbalance: 1.05})
	first, full := begin(p, "")
	second, _ := begin(p, "")
	first.Done()
	second.Done()
	must(t, p.SetBackends(equalBackends(2)))
	if got := send(p, t0, sequential(100)); !slices.Contains(got, full) {
		t.Errorf("%s, which was full once, gets no request", full)
	}
}

func TestSessionKeepsItsTurnOnADrainingBackend(t *testing.T) {
	p, _ := newPool(t, Options{Backends: limited(2, 1), Sticky: true, QueueTimeout: time.Hour})
	holder, name := begin(p, "")
	token := holder.Token()
	must(t, p.SetDraining(name, true))
	waiter, _ := begin(p, token)
	result := enqueue(t.Context(), t, p, waiter)
	holder.Done()
	if _, got := begin(p, token); got != "" {
		t.Fatalf("a newcomer took the place on %s", got)
	}
	if got := <-result; got != name {
		t.Errorf("the waiting request got %q, want %s", got, name)
	}
}
