package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/netip"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var errSwitched = errors.New("101 to a request that asked for no upgrade")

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
	defer attempt.Release(false)
	if _, f := roundTrip(ctx, attempt, question, func(head *http1.Response, body http1.Source) { err = judge(head, body) }); f.Failed() {
		return f.Cause
	}
	return err
}

// Server is one machine behind a Backend.
type Server struct {
	backend *Backend
	Addr    netip.Addr // valid only if the backend has several servers
}

// Servers returns the machines that requests for b may reach: one for each address of
// its name, unless those are at most one in each family, as on a single machine.
func (b *Backend) Servers(ctx context.Context) (servers []Server) {
	var addrs []netip.Addr
	if b.host != nil {
		addrs, _ = b.host.addrs(ctx) // Fetch meets the error too
	}
	if len(addrs) < 2 || len(addrs) == 2 && addrs[0].Is4() != addrs[1].Is4() {
		return []Server{{backend: b}}
	}
	for _, addr := range addrs {
		servers = append(servers, Server{b, addr})
	}
	return servers
}

// at returns a twin of b that connects to one address of its name.
func (b *Backend) at(addr netip.Addr) *Backend {
	twin := &Backend{Endpoint: b.Endpoint, link: b.link, tls: b.tls, host: newHost(b.host.name)}
	twin.host.assume([]netip.Addr{addr})
	if b.http2 != nil {
		twin.http2 = newHTTP2Conns(twin, b.http2.jobs)
	}
	return twin
}

// Fetch sends r, which has no Stream, and has read take the final response. If r is
// repeatable, it is sent again after a failure that may be only its connection's.
// Nothing that happens here counts towards the backend's health or load.
func (s Server) Fetch(ctx context.Context, r *http1.Request, repeatable bool, payer Descriptors, read func(*http1.Response, http1.Source)) fault.Fault {
	b := s.backend
	if s.Addr.IsValid() {
		b = b.at(s.Addr)
		defer b.retire()
	}
	held := 0 // on a shared HTTP/2 connection
	if !b.MayRefuse(r) || s.Addr.IsValid() {
		held = 1
	}
	payer.Charge(0, held)
	defer payer.Charge(0, -held)

	attempt := b.Reuse(r)
	for again := false; ; again = true {
		if again || attempt == nil {
			err := payer.BeginDial(held)
			if err == nil {
				attempt, err = b.connect(ctx, r, again)
				payer.EndDial(held)
			}
			if err != nil {
				return fault.ConnectFailed.Because(err)
			}
		}
		clean, f := roundTrip(ctx, attempt, r, read)
		lost := f.Reason == fault.BackendClosed && attempt.Reused() && repeatable
		attempt.Release(clean)
		if again || ctx.Err() != nil || !lost && !Refused(f) {
			return f
		}
	}
}

// roundTrip carries out an attempt at a request without a Stream, for as long as ctx
// allows. It reports whether the attempt was clean, and does not release it.
func roundTrip(ctx context.Context, attempt Attempt, r *http1.Request, read func(*http1.Response, http1.Source)) (clean bool, f fault.Fault) {
	aborted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		attempt.Abort()
		close(aborted)
	})
	defer func() {
		if !stop() {
			<-aborted
			clean = false
		}
	}()

	attempt.Send(r)
	var head http1.Response
	for range MaxInterim {
		switch f := attempt.Head(&head); {
		case f.Failed():
			return false, f
		case head.Status == http.StatusSwitchingProtocols:
			return false, fault.BadResponse.Because(errSwitched)
		case head.Status >= http.StatusOK:
			length, _ := head.Frame(r)
			body := attempt.Content(length)
			read(&head, body)
			return body.Done() && !head.Close, fault.Fault{}
		}
	}
	return false, fault.BadResponse.Because(ErrInterim)
}
