package upstream

import (
	"bytes"
	"cmp"
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// Two requests for one path may differ in a field or a body that crashes any
// backend, and their clients choose where each goes. So a suspect that is singled
// out goes only once it has also failed the very request that another answered:
// a client's GET that was retried, or a trial, which is a GET of our own to both.

const (
	trialAgent = "kwise-trial"

	// trialPause is the least time between the starts of a suspect's trials.
	trialPause = silenceForKinds / 2
)

// page is what a trial asks for. It has none of a client's credentials, and its
// path was asked for with a safe method, as some handlers act on any method.
type page struct{ host, path string }

func isSafe(r *http1.Request) bool { return string(r.Method) == http.MethodGet || r.IsHead() }

func pageOf(r *http1.Request) *page {
	path, _, _ := bytes.Cut(r.Target, []byte("?"))
	return &page{string(r.Host), string(path)}
}

// Outdone is passive health: b has failed r, and on a retry another backend has
// answered it with this status.
func (p *Pool) Outdone(b *Backend, r *http1.Request, status int) {
	if s := b.suspicion.Load(); s != nil && isSafe(r) && !p.FailsBy(status) {
		s.mu.Lock()
		defer s.mu.Unlock()
		p.convict(b, s)
	}
}

// convict notes that b has failed a request that another answered. It needs s.mu.
func (p *Pool) convict(b *Backend, s *suspicion) {
	if s.outdone = true; s.accused && s.strikes >= p.settings.Health.EjectAfter {
		p.eject(b, s)
	}
}

// startTrial starts one after the failure of r, if one is due. It prefers a page
// that is known to have been answered. It needs s.mu.
func (p *Pool) startTrial(b *Backend, s *suspicion, d *doubts, r *http1.Request, timeout time.Duration) {
	if isSafe(r) {
		s.failedPage = pageOf(r)
	}
	if !s.contrasted || s.outdone || s.inTrial || s.strikes < p.settings.Health.EjectAfter-1 || time.Since(s.triedAt) < trialPause {
		return
	}
	s.inTrial, s.triedAt = true, time.Now()
	go p.try(b, s, *cmp.Or(d.answeredPage.Load(), s.failedPage, &page{string(r.Host), "/"}), timeout)
}

// try asks b and a peer at the same moment, and gives the peer half the time, so
// that a page which is slow everywhere, or waits for an event, convicts nobody.
func (p *Pool) try(b *Backend, s *suspicion, asked page, timeout time.Duration) {
	outdone := false
	if peers := p.peersOf(b); len(peers) > 0 {
		asked.host = cmp.Or(asked.host, p.settings.Health.Host, b.authority())
		peerErr := make(chan error, 1)
		go func() { peerErr <- p.askFor(peers[0], asked, trialAgent, timeout/2) }()
		err := p.askFor(b, asked, trialAgent, timeout)
		outdone = <-peerErr == nil && err != nil && !fault.IsShortage(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inTrial = false; outdone {
		p.convict(b, s)
	}
}
