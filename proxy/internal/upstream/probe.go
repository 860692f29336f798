package upstream

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// probeAgent lets a backend keep probes out of its logs.
const probeAgent = "kwise-health"

const (
	// probeSpacing keeps the first probes of many new backends from leaving all at once.
	probeSpacing = 250 * time.Microsecond

	// firstProbePause follows an unproven backend's first failure, and then doubles.
	firstProbePause = 250 * time.Millisecond
)

// probeState is guarded by its pool's mu. It belongs to the backend, so that a
// reload neither forgets results nor puts the next probe off.
type probeState struct {
	// unproven lasts from a start or a join to the first pass. Meanwhile a single
	// result decides, whatever Rise and Fall say.
	unproven bool

	down   bool
	streak int // results in a row that contradict down
	last   time.Time
	stop   context.CancelFunc // nil while no prober runs
	health Health             // that the prober follows
}

// record takes a probe's result, and reports whether that decided down.
func (s *probeState) record(passed bool, h *Health) (decided bool) {
	s.last = time.Now()
	needed := h.Fall
	switch {
	case s.unproven:
		needed = 1
	case s.down != passed:
		s.streak = 0
		return false
	case passed:
		needed = h.Rise
	}
	s.streak++
	if s.streak < needed {
		return false
	}
	s.down, s.streak, s.unproven = !passed, 0, s.unproven && !passed
	return true
}

func (s *probeState) halt() {
	if s.stop != nil {
		s.stop()
		s.stop = nil
	}
}

// startProbes gives each backend a prober that follows p's settings.
func (p *Pool) startProbes() {
	var stagger time.Duration
	for _, b := range p.roster() {
		state, h := &b.probes, &p.settings.Health
		if !reflect.DeepEqual(state.health, *h) {
			state.halt()
		}
		if h.Probe == noProbe {
			if state.down {
				p.balancer.SetHealthy(b.Name, true)
			}
			*state = probeState{}
			continue
		}
		if state.stop != nil {
			continue
		}
		wait := time.Until(state.last.Add(h.Interval))
		switch {
		case state.unproven:
			wait, stagger = stagger, stagger+probeSpacing
		case state.last.IsZero():
			wait = rand.N(h.Interval/4 + 1) // not all at once
		}
		ctx, stop := context.WithCancel(context.Background())
		state.stop, state.health = stop, *h
		p.background.Go(func() { p.keepProbing(ctx, b, wait) })
	}
}

// keepProbing probes b after wait, and then at intervals. Those start short for a
// backend that is unproven, which may be starting up.
func (p *Pool) keepProbing(ctx context.Context, b *Backend, wait time.Duration) {
	h, probed := &p.settings.Health, b
	if h.Port != 0 || h.Probe == probeGRPC {
		probed = p.probeTarget(b)
		defer probed.retire()
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	for pause := min(firstProbePause, h.Interval); ; pause = min(2*pause, h.Interval) {
		select {
		case <-timer.C:
		case <-ctx.Done():
			return
		}
		if proven := p.recordProbe(ctx, b, p.probe(ctx, probed)); proven {
			pause = h.Interval
		}
		timer.Reset(pause)
	}
}

// probeAfresh has a backend prove itself again. A probe that is under way is dropped,
// since it may have reached the server that was there before.
func (p *poolState) probeAfresh(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.roster() {
		if b.Name == name {
			b.probes.halt()
			b.probes = probeState{unproven: true}
		}
	}
	if p.running != nil {
		p.running.startProbes()
	}
}

// probeTarget returns the server that answers probes for b. One on the health port
// is seldom the one that serves requests, so it shares neither its TLS nor its HTTP/2.
func (p *Pool) probeTarget(b *Backend) *Backend {
	h, e, settings := &p.settings.Health, b.Endpoint, p.settings
	if h.Port != 0 {
		host, _, _ := net.SplitHostPort(e.Address)
		e.Address, e.TLS = net.JoinHostPort(host, strconv.Itoa(h.Port)), h.TLS
	}
	settings.Link.HTTP2 = h.Probe == probeGRPC
	twin := newBackend(e, &settings)
	twin.host = b.host
	return twin
}

func (p *Pool) recordProbe(ctx context.Context, b *Backend, err error) (proven bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := &b.probes
	if ctx.Err() != nil || fault.IsShortage(err) {
		return !state.unproven
	}
	wasDown := state.down
	if state.record(err == nil, &p.settings.Health) {
		p.balancer.SetHealthy(b.Name, !state.down)
	}
	switch {
	case wasDown && !state.down:
		p.log.Info("backend is up", "pool", p.Name(), "backend", b.Name)
	case !wasDown && state.down:
		p.log.Warn("backend is down", "pool", p.Name(), "backend", b.Name, "error", err)
	}
	return !state.unproven
}

func (p *Pool) probe(ctx context.Context, b *Backend) error {
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, probing{}, true), p.settings.Health.Timeout)
	defer cancel()
	protocol := http1.ALPN
	if b.link.HTTP2 {
		protocol = http2.ALPN
	}
	if p.settings.Health.Probe == probeTCP {
		stream, err := b.dial(ctx, protocol)
		if err == nil {
			_ = stream.CloseWrite()
			_ = stream.Conn.Close()
		}
		return err
	}
	h := &p.settings.Health
	question, judge := newQuestion(cmp.Or(h.Host, b.authority()), h.Path, probeAgent), h.judgeStatus
	if h.Probe == probeGRPC {
		asGRPCCheck(question, h.Service)
		judge = judgeGRPC
	}
	err := b.ask(ctx, question, judge)
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("no answer within %v", h.Timeout)
	}
	return err
}

func (h *Health) judgeStatus(head *http1.Response, _ http1.Source) error {
	if slices.Contains(h.Statuses, head.Status) || len(h.Statuses) == 0 && head.Status < http.StatusBadRequest {
		return nil
	}
	return fmt.Errorf("status %d", head.Status)
}
