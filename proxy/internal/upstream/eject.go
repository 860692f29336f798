package upstream

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// Failures in a row only make a backend a suspect, since clients choose what they
// ask for: a request may crash every backend, or wait for an event that does not
// come. An ejection also needs evidence that tells the backend from the others:
//
//   - it takes no connection, and another does;
//   - it fails a check, a request of our own that another answers; or
//   - it goes on failing kinds of path that others answer (see singledOut), and
//     has failed one very request that another answered (see trial.go).

const (
	// A check is for a path that no application has, so that it is cheap, and is
	// never the request that does the harm. Any answer will do.
	checkPath  = "/.well-known/kwise-check"
	checkAgent = "kwise-check"

	// A backend that has let requests time out has had its time, and gets only a
	// quarter as much again for a check, though no less than minCheckTimeout.
	minCheckTimeout = 250 * time.Millisecond

	// checkPeers bounds the other backends that are asked for comparison.
	checkPeers = 3

	// verdictWait is how long the failure that completes a count waits for a check
	// under way, so that its client's next request finds a dead backend out.
	verdictWait = 100 * time.Millisecond
)

var errStillUnreachable = errors.New("it was unreachable, and another request is trying it")

// suspicion is a backend's run of failures. Its next answer ends it.
type suspicion struct {
	since       time.Time
	unreachable atomic.Bool // the latest failure was to connect
	spared      atomic.Bool // it is unreachable, and only the limit keeps it in
	trying      atomic.Bool // while spared, a request is connecting

	mu          sync.Mutex
	last        fault.Fault
	failures    int
	strikes     int        // failures since it was last found guilty
	unchecked   int        // failures since the last check ended
	kinds       []pathKind // of the latest failed requests
	checking    chan struct{}
	failedCheck bool
	warned      bool

	contrasted bool // others answer where it fails, which is reason for a trial
	accused    bool // it was singled out at its latest failure
	outdone    bool // it has failed a request that another answered
	failedPage *page
	inTrial    bool
	triedAt    time.Time
}

// Responded is passive health: b has answered r. With one of the
// statuses that count as failures, it is Failed.
func (p *Pool) Responded(b *Backend, r *http1.Request, status int) {
	if p.FailsBy(status) {
		p.Failed(b, r, fault.BadResponse.Because(statusError(status)), 0)
		return
	}
	if b.suspicion.Load() != nil {
		b.suspicion.Store(nil)
	}
	if d := p.doubts.Load(); d != nil && d.answered(kindOf(r.Target)) && isSafe(r) {
		d.answeredPage.Store(pageOf(r))
	}
}

// FailsBy reports whether a response with this status counts as a failure.
func (p *Pool) FailsBy(status int) bool {
	return slices.Contains(p.settings.Health.EjectStatuses, status)
}

// Failed is passive health: an attempt on b at r has ended in f. It may block
// for verdictWait.
func (p *Pool) Failed(b *Backend, r *http1.Request, f fault.Fault, waited time.Duration) {
	if !f.BlamesBackend() || p.settings.Health.EjectAfter < 0 || b.retired.Load() {
		return
	}
	s := b.suspicion.Load()
	for ; s == nil; s = b.suspicion.Load() {
		b.suspicion.CompareAndSwap(nil, &suspicion{since: time.Now()})
	}
	if pending := p.strike(b, s, r, f, waited); pending != nil {
		select {
		case <-pending:
		case <-time.After(verdictWait):
		}
	}
}

// strike counts a failure. If an ejection now hangs on a check alone, it returns
// a channel that is closed after that.
func (p *Pool) strike(b *Backend, s *suspicion, r *http1.Request, f fault.Fault, waited time.Duration) (pending <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = f
	s.failures++
	s.strikes++
	enough, unreachable := p.settings.Health.EjectAfter, f.Reason == fault.ConnectFailed
	if s.unreachable.Store(unreachable); unreachable {
		if s.strikes >= enough && p.reachesAny() {
			p.eject(b, s)
		}
		return nil
	}

	d := p.openDoubts()
	s.accused = s.singledOut(d, kindOf(r.Target), enough)
	guilty := s.accused && s.outdone || s.failedCheck
	if guilty && s.strikes >= enough {
		p.eject(b, s)
		return nil
	}
	timeout := p.settings.Health.Timeout
	if f.Reason == fault.ResponseTimeout {
		timeout = min(timeout, max(waited/4, minCheckTimeout))
	}
	p.startTrial(b, s, d, r, timeout)
	// The check starts one failure early, so as not to delay the ejection.
	if s.unchecked++; !guilty && s.checking == nil && s.unchecked >= enough-1 {
		s.checking = make(chan struct{})
		go p.check(b, s, timeout)
	}
	if s.strikes == enough {
		return s.checking
	}
	return nil
}

// reachesAny reports whether some backend is not known to be unreachable. If none
// is, the fault is as likely on our side.
func (p *Pool) reachesAny() bool {
	return slices.ContainsFunc(p.roster(), func(b *Backend) bool {
		s := b.suspicion.Load()
		return s == nil || !s.unreachable.Load()
	})
}

// check asks b, and if need be some others, and ejects b if it stands out.
func (p *Pool) check(b *Backend, s *suspicion, timeout time.Duration) {
	err := p.askCheck(b, timeout)
	failed := err != nil && !fault.IsShortage(err) &&
		slices.ContainsFunc(p.peersOf(b), func(peer *Backend) bool { return p.askCheck(peer, timeout) == nil })

	s.mu.Lock()
	defer s.mu.Unlock()
	defer close(s.checking)
	s.checking, s.unchecked, s.failedCheck = nil, 0, failed
	if failed && s.strikes >= p.settings.Health.EjectAfter {
		p.eject(b, s)
	}
}

func (p *Pool) askCheck(b *Backend, timeout time.Duration) error {
	return p.askFor(b, page{cmp.Or(p.settings.Health.Host, b.authority()), checkPath}, checkAgent, timeout)
}

func (p *Pool) askFor(b *Backend, asked page, agent string, timeout time.Duration) error {
	if b.retired.Load() {
		return context.Canceled
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return b.ask(ctx, newQuestion(asked.host, asked.path, agent), func(head *http1.Response, _ http1.Source) error {
		if p.FailsBy(head.Status) {
			return statusError(head.Status)
		}
		return nil
	})
}

type statusError int

func (e statusError) Error() string { return "status " + strconv.Itoa(int(e)) }

// peersOf returns a few other backends at random, with suspects last.
func (p *Pool) peersOf(b *Backend) []*Backend {
	var sound, suspects []*Backend
	roster := p.roster()
	for _, i := range rand.Perm(len(roster)) {
		switch peer := roster[i]; {
		case peer == b:
		case peer.suspicion.Load() == nil:
			sound = append(sound, peer)
		default:
			suspects = append(suspects, peer)
		}
	}
	peers := slices.Concat(sound, suspects)
	return peers[:min(len(peers), checkPeers)]
}

// eject takes b out, unless it has answered meanwhile or too many are out
// already. It needs s.mu.
func (p *Pool) eject(b *Backend, s *suspicion) {
	if b.suspicion.Load() != s || b.retired.Load() {
		return
	}
	h := &p.settings.Health
	ejected, spared := p.balancer.EjectWithin(b.Name, h.EjectFor, h.MaxEjected)
	s.strikes, s.unchecked, s.failedCheck, s.outdone = 0, 0, false, false
	s.spared.Store(spared && s.unreachable.Load())
	switch {
	case ejected:
		p.ejections.Add(1)
		p.log.Warn("backend ejected", "pool", p.Name(), "backend", b.Name,
			"for", h.EjectFor, "reason", s.last.Reason.String(), "error", s.last.Cause)
	case spared && !s.warned:
		s.warned = true
		p.log.Warn("backend keeps failing, but too much of its pool is out to eject it", "pool", p.Name(), "backend", b.Name,
			"max_ejected", h.MaxEjected, "reason", s.last.Reason.String(), "error", s.last.Cause)
	}
}

// Spared reports whether b is unreachable, and would be out but for the limit on
// ejections. Requests then pass it at little cost, until it takes a connection.
func (b *Backend) Spared() bool {
	s := b.suspicion.Load()
	return s != nil && s.spared.Load()
}

// Connect returns an attempt at r on a new connection, which unless alone is set
// other requests may share. Only one at a time waits for a backend that is Spared.
func (b *Backend) Connect(ctx context.Context, r *http1.Request, alone bool) (Attempt, error) {
	s := b.suspicion.Load()
	if s == nil || !s.spared.Load() {
		return b.connect(ctx, r, alone)
	}
	if s.trying.Swap(true) {
		return nil, errStillUnreachable
	}
	defer s.trying.Store(false)
	attempt, err := b.connect(ctx, r, alone)
	if err == nil {
		s.spared.Store(false)
	}
	return attempt, err
}
