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
				if p.settings.Health.Port != 0 {
					probed = p.atHealthPort(b)
					defer probed.retire()
				}
				alarm.Repeat(ctx, wait, p.settings.Health.Interval, func() { p.recordProbe(ctx, b, p.probe(ctx, probed)) })
			})
		}
	}
}

// atHealthPort returns the server that answers for b on the health port. That is
// seldom the one that serves requests, so it shares neither its TLS nor its HTTP/2.
func (p *Pool) atHealthPort(b *Backend) *Backend {
	h, e, link := &p.settings.Health, b.Endpoint, b.link
	host, _, _ := net.SplitHostPort(e.Address)
	e.Address, e.TLS = net.JoinHostPort(host, strconv.Itoa(h.Port)), h.TLS
	link.HTTP2 = link.HTTP2 && h.Probe != probeHTTP && h.Probe != probeTCP
	twin := newBackend(e, link, p.settings.TLS)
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
	status, err := b.ask(ctx, question{cmp.Or(p.settings.Health.Host, b.authority()), p.settings.Health.Path, probeAgent})
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("no answer within %v", p.settings.Health.Timeout)
	case err != nil:
		return err
	case slices.Contains(p.settings.Health.Statuses, status) || len(p.settings.Health.Statuses) == 0 && status < http.StatusBadRequest:
		return nil
	}
	return fmt.Errorf("status %d", status)
}

// question is a GET of our own.
type question struct{ host, path, agent string }

func (b *Backend) ask(ctx context.Context, q question) (status int, err error) {
	if b.link.HTTP2 {
		return b.askHTTP2(ctx, q)
	}
	return b.askHTTP1(ctx, q)
}

// askHTTP1 uses a new connection, to show that the backend still accepts them.
func (b *Backend) askHTTP1(ctx context.Context, q question) (status int, err error) {
	conn, err := b.dialHTTP1(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Abort()
	defer context.AfterFunc(ctx, conn.Abort)()

	conn.Out.RequestLine([]byte(http.MethodGet), []byte(q.path))
	conn.Out.Line("Host: "+q.host, nil)
	conn.Out.Line("User-Agent: "+q.agent, nil)
	conn.Out.Line("Connection: close", nil)
	conn.Out.EndHead(http1.UntilClose)
	if err := conn.Out.Flush(); err != nil {
		return 0, err
	}
	var resp http1.Response
	for range MaxInterim {
		if f := conn.Head(&resp); f.Failed() || resp.Status >= http.StatusOK {
			return resp.Status, f.Cause
		}
	}
	return 0, ErrInterim
}

func (b *Backend) askHTTP2(ctx context.Context, q question) (status int, err error) {
	req := b.newRequest(http.MethodGet, q.host, q.path)
	req.Header.Set("User-Agent", q.agent)
	resp, err := b.http2.RoundTrip(req.WithContext(ctx))
	if err != nil {
		return 0, err
	}
	_ = resp.Body.Close()
	return resp.StatusCode, nil
}
