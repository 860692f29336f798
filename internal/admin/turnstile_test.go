package admin

import (
	"context"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"kwise/internal/testkit"
)

func TestTurnstileSlowsAGuesserAndAdmitsTheOperator(t *testing.T) {
	for _, c := range []struct {
		name              string
		guesser, operator string
		connections       int
		mostGuesses       int64 // in ten seconds
		longestWait       time.Duration
	}{
		{"one connection", "192.0.2.1:1", "192.0.2.1:2", 1, 42, wrongTokenPause},
		{"every connection", "192.0.2.1:1", "192.0.2.1:2", maxConnections, 1001, 3 * time.Second},
		{"loopback is one client", "127.0.0.2:1", "[::1]:2", maxConnections, 1001, 3 * time.Second},
		{"another address", "192.0.2.1:1", "192.0.2.2:1", maxConnections, 1001, 0},
		{"another IPv6 network", "[2001:db8::1]:1", "[2001:db8:0:1::1]:1", maxConnections, 1001, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				gate := newTurnstile(wrongTokenPause)
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				defer cancel()
				var guesses atomic.Int64
				var guessers sync.WaitGroup
				for range c.connections {
					guessers.Go(func() {
						for ctx.Err() == nil {
							gate.pass(ctx, c.guesser, func() bool {
								if ctx.Err() == nil {
									guesses.Add(1)
								}
								return false
							})
						}
					})
				}
				time.Sleep(5*time.Second + time.Millisecond)
				began := time.Now()
				admitted := gate.pass(t.Context(), c.operator, func() bool { return true })
				if waited := time.Since(began); !admitted || waited > c.longestWait || (waited == 0) != (c.longestWait == 0) {
					t.Errorf("the operator waited %v, and admitted is %t", waited, admitted)
				}
				guessers.Wait()
				if n := guesses.Load(); n > c.mostGuesses+2 || len(gate.queues) != 0 {
					t.Errorf("%d guesses were looked at, and %d queues are left", n, len(gate.queues))
				}
			})
		})
	}
}

// net/http ends a request's context once its client has closed the sending side.
func TestTurnstileAdmitsAClientThatHasHalfClosed(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	gate := newTurnstile(wrongTokenPause)
	for range 100 {
		if !gate.pass(ctx, "192.0.2.1:1", func() bool { return true }) {
			t.Fatal("the right token was refused")
		}
	}
}

func TestTurnstileKeepsAFewPlacesForClientsThatHaveHalfClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		gate := newTurnstile(wrongTokenPause)
		var admitted atomic.Int64
		var clients sync.WaitGroup
		for i := range 100 {
			clients.Go(func() {
				if gate.pass(ctx, "192.0.2.1:1", func() bool { return i > 0 }) {
					admitted.Add(1)
				}
			})
			synctest.Wait()
		}
		if clients.Wait(); admitted.Load() != mostSharers-1 {
			t.Errorf("%d were admitted behind a wrong token", admitted.Load())
		}
	})
}

// A strange name is let in with the right token, which would give a guesser a
// second way to ask.
func TestWrongTokensAreSlowedOnEveryRouteThatTells(t *testing.T) {
	const pause = 50 * time.Millisecond
	r := newRig(t, withToken, func(s *setup) { s.admin.wrongTokenPause = pause })
	for line, want := range map[string]int{"GET /stats": http.StatusUnauthorized, "GET /healthz": http.StatusForbidden} {
		began := time.Now()
		if got := r.ask(line, "", "Host: other.example", "Authorization: Bearer wrong").status; got != want || time.Since(began) < pause {
			t.Errorf("%s: got %d after %v", line, got, time.Since(began))
		}
	}
	if got := r.ask("GET /stats", "", "Authorization: Bearer "+testToken).status; got != http.StatusOK {
		t.Errorf("the right token got %d", got)
	}
}

func TestAGuesserWithEveryConnectionLocksNobodyOut(t *testing.T) {
	r := newRig(t, withToken, func(s *setup) { s.admin.wrongTokenPause = 10 * time.Millisecond })
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	var refusals atomic.Int64
	var guessers sync.WaitGroup
	defer guessers.Wait()
	defer cancel()
	for range maxConnections + 16 {
		guessers.Go(func() {
			keepsAlive := &http.Transport{}
			defer keepsAlive.CloseIdleConnections()
			req := must(http.NewRequestWithContext(ctx, http.MethodGet, "http://"+r.host+"/stats", nil))
			req.Header.Set("Authorization", "Bearer wrong")
			for ctx.Err() == nil {
				if resp, err := keepsAlive.RoundTrip(req); err == nil {
					_, _ = io.Copy(io.Discard, resp.Body)
					resp.Body.Close()
					refusals.Add(1)
				}
			}
		})
	}
	testkit.Eventually(t, "the guesser to get going", func() bool { return refusals.Load() > 2*maxConnections })
	if got := r.ask("GET /stats", "", "Authorization: Bearer "+testToken).status; got != http.StatusOK || ctx.Err() != nil {
		t.Errorf("the operator got %d; the guesser had stopped: %v", got, ctx.Err())
	}
}
