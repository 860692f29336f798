package proxy

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"reflect"
	"slices"
	"time"

	"kwise/proxy/internal/http1"
)

// probeAgent lets a backend keep probes out of its logs.
const probeAgent = "kwise-health"

// probeState is guarded by Server.control. It belongs to the backend, so that a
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
func (p *pool) startProbes() {
	for _, b := range p.backends {
		if !reflect.DeepEqual(b.probes.health, p.Health) {
			b.probes.halt()
		}
		switch {
		case p.Health.Probe == NoProbe && b.probes.down:
			b.probes = probeState{}
			p.balancer.SetHealthy(b.Name, true)
		case p.Health.Probe != NoProbe && b.probes.stop == nil:
			wait := time.Until(b.probes.last.Add(p.Health.Interval))
			if b.probes.last.IsZero() {
				wait = rand.N(p.Health.Interval/4 + 1) // not all at once
			}
			ctx, stop := context.WithCancel(context.Background())
			b.probes.stop, b.probes.health = stop, p.Health
			p.server.background.Go(func() {
				repeat(ctx, wait, p.Health.Interval, func() { p.recordProbe(ctx, b, p.probe(ctx, b)) })
			})
		}
	}
}

func (p *pool) recordProbe(ctx context.Context, b *backend, err error) {
	p.server.control.Lock()
	defer p.server.control.Unlock()
	state := &b.probes
	if ctx.Err() != nil || isShortage(err) {
		return
	}
	state.last = time.Now()
	if state.down == (err != nil) {
		state.streak = 0
		return
	}
	state.streak++
	switch {
	case state.down && state.streak >= p.Health.Rise:
		p.server.log.Info("backend is up", "pool", p.Balancer.Name, "backend", b.Name)
	case !state.down && state.streak >= p.Health.Fall:
		p.server.log.Warn("backend is down", "pool", p.Balancer.Name, "backend", b.Name, "error", err)
	default:
		return
	}
	state.down, state.streak = !state.down, 0
	p.balancer.SetHealthy(b.Name, !state.down)
}

func (p *pool) probe(ctx context.Context, b *backend) error {
	ctx, cancel := context.WithTimeout(ctx, p.Health.Timeout)
	defer cancel()
	ask := p.probeHTTP1
	if b.http2 != nil {
		ask = p.probeHTTP2
	}
	if p.Health.Probe == ProbeTCP {
		stream, err := b.dial(ctx, p.Protocol)
		if err == nil {
			_ = stream.CloseWrite()
			_ = stream.Conn.Close()
		}
		return err
	}
	status, err := ask(ctx, b)
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("no answer within %v", p.Health.Timeout)
	case err != nil:
		return err
	case slices.Contains(p.Health.Statuses, status) || len(p.Health.Statuses) == 0 && status < http.StatusBadRequest:
		return nil
	}
	return fmt.Errorf("status %d", status)
}

// probeHTTP1 uses a new connection, to show that the backend still accepts them.
func (p *pool) probeHTTP1(ctx context.Context, b *backend) (status int, err error) {
	stream, err := b.dial(ctx, HTTP1)
	if err != nil {
		return 0, err
	}
	conn := new(backendConn)
	conn.init(stream)
	defer conn.abort()
	defer context.AfterFunc(ctx, conn.abort)()

	conn.out.RequestLine([]byte(http.MethodGet), []byte(p.Health.Path))
	conn.out.Line("Host: "+cmp.Or(p.Health.Host, b.Address), nil)
	conn.out.Line("User-Agent: "+probeAgent, nil)
	conn.out.Line("Connection: close", nil)
	conn.out.EndHead(http1.UntilClose)
	if err := conn.out.Flush(); err != nil {
		return 0, err
	}
	var resp http1.Response
	for range maxInterim {
		if f := conn.head(&resp, p.maxHeadBytes); f.failed() || resp.Status >= http.StatusOK {
			return resp.Status, f.cause
		}
	}
	return 0, errInterim
}

func (p *pool) probeHTTP2(ctx context.Context, b *backend) (status int, err error) {
	req := b.newRequest(http.MethodGet, p.Health.Host, p.Health.Path)
	req.Header.Set("User-Agent", probeAgent)
	resp, err := b.http2.RoundTrip(req.WithContext(ctx))
	if err != nil {
		return 0, err
	}
	_ = resp.Body.Close()
	return resp.StatusCode, nil
}
