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

	"kwise/proxy/internal/alarm"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// probeAgent lets a backend keep probes out of its logs.
const probeAgent = "kwise-health"

// probeState is guarded by its pool's mu. It belongs to the backend, so that a
// reload neither forgets results nor puts the next probe off.
type probeState struct {
	down   bool
	streak int // results in a row that contradict down
	last   time.Time
	stop   context.CancelFunc // nil while no prober runs
	health Health             // that the prober follows
}

func (s *probeState) halt() {
	if s.stop != nil {
		s.stop()
		s.stop = nil
	}
}

// startProbes gives each backend a prober that follows p's settings.
func (p *Pool) startProbes() {
	for _, b := range p.roster() {
		if !reflect.DeepEqual(b.probes.health, p.settings.Health) {
			b.probes.halt()
		}
		switch {
		case p.settings.Health.Probe == noProbe && b.probes.down:
			b.probes = probeState{}
			p.balancer.SetHealthy(b.Name, true)
		case p.settings.Health.Probe != noProbe && b.probes.stop == nil:
			wait := time.Until(b.probes.last.Add(p.settings.Health.Interval))
			if b.probes.last.IsZero() {
				wait = rand.N(p.settings.Health.Interval/4 + 1) // not all at once
			}
			ctx, stop := context.WithCancel(context.Background())
			b.probes.stop, b.probes.health = stop, p.settings.Health
			p.background.Go(func() {
				probed := b
				if h := &p.settings.Health; h.Port != 0 || h.Probe == probeGRPC {
					probed = p.probeTarget(b)
					defer probed.retire()
				}
				alarm.Repeat(ctx, wait, p.settings.Health.Interval, func() { p.recordProbe(ctx, b, p.probe(ctx, probed)) })
			})
		}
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

func (p *Pool) recordProbe(ctx context.Context, b *Backend, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := &b.probes
	if ctx.Err() != nil || fault.IsShortage(err) {
		return
	}
	state.last = time.Now()
	if state.down == (err != nil) {
		state.streak = 0
		return
	}
	state.streak++
	switch {
	case state.down && state.streak >= p.settings.Health.Rise:
		p.log.Info("backend is up", "pool", p.Name(), "backend", b.Name)
	case !state.down && state.streak >= p.settings.Health.Fall:
		p.log.Warn("backend is down", "pool", p.Name(), "backend", b.Name, "error", err)
	default:
		return
	}
	state.down, state.streak = !state.down, 0
	p.balancer.SetHealthy(b.Name, !state.down)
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

// newQuestion returns a GET of our own.
func newQuestion(host, path, agent string) *http1.Request {
	return &http1.Request{
		Method: []byte(http.MethodGet), Target: []byte(path), Host: []byte(host), Length: http1.UntilClose,
		Fields: []http1.Field{http1.NewField("User-Agent", agent)},
	}
}

// ask has judge look at the answer to a question. It uses a new connection, to show
// that the backend still accepts them.
func (b *Backend) ask(ctx context.Context, question *http1.Request, judge func(*http1.Response, http1.Source) error) error {
	if !b.link.HTTP2 {
		question.Fields = append(question.Fields, http1.NewField("Connection", "close"))
	}
	attempt, err := b.connect(ctx, question, true)
	if err != nil {
		return err
	}
	aborted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		attempt.Abort()
		close(aborted)
	})
	defer func() {
		if !stop() {
			<-aborted
		}
		attempt.Release(false)
	}()

	attempt.Send(question)
	var head http1.Response
	for range MaxInterim {
		if f := attempt.Head(&head); f.Failed() {
			return f.Cause
		}
		if head.Status >= http.StatusOK {
			return judge(&head, attempt.Content(head.Length))
		}
	}
	return ErrInterim
}
