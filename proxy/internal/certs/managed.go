package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/mholt/acmez/v3/acme"

	"kwise/internal/disk"
)

const (
	orderTimeout = 5 * time.Minute // with the wait for another replica's
	advicePeriod = 6 * time.Hour   // between questions whether to renew early (RFC 9773)

	// Pauses after a failure double between these bounds. Authorities limit
	// refused orders to a few an hour, and do not count those that never arrive.
	minPause, maxPause               = time.Second, 10 * time.Minute
	minRefusedPause, maxRefusedPause = 5 * time.Minute, 6 * time.Hour
)

var errDueOnArrival = errors.New("the new certificate is due for renewal already; is this machine's clock right?")

// managed is a name whose certificate comes by ACME. The stored file is what
// replicas share: each serves what it holds, and one at a time replaces it.
type managed struct {
	Slot
	name   string
	issuer *issuer
	path   string // of the key and the chain

	// These belong to whoever holds Slot.mu, which an order does throughout.
	watch              disk.Watch
	lost               bool      // the file is missing or damaged
	unsaved            []byte    // what the file should hold, and could not be given
	renewAt, adviceAt  time.Time // of the certificate in use
	retryAt            time.Time
	failures, refusals int

	hurried chan struct{}
}

func newManaged(i *issuer, name string) *managed {
	m := &managed{name: name, issuer: i, path: filepath.Join(i.folder, name+".pem"), hurried: make(chan struct{}, 1)}
	m.watch.Add(m.path)
	m.reread()
	m.adviceAt = time.Time{}
	return m
}

// hurry ends the pause after a failure, whose cause a reload may have mended.
func (m *managed) hurry() {
	select {
	case m.hurried <- struct{}{}:
	default:
	}
}

// reread reports whether the file holds another certificate than the one in use.
func (m *managed) reread() (changed bool) {
	cert, err := Pair{m.path, m.path}.readWhole()
	if m.lost = err != nil || cert.Leaf.VerifyHostname(m.name) != nil; m.lost {
		return false
	}
	return m.adopt(cert)
}

func (m *managed) adopt(cert *tls.Certificate) (changed bool) {
	if old := m.cert.Load(); old != nil && old.Leaf.Equal(cert.Leaf) {
		return false
	}
	m.install(cert)
	m.renewAt, m.adviceAt = renewalTime(cert.Leaf), time.Now().Add(advicePeriod)
	return true
}

// renewalTime leaves a third of a certificate's life to mend what fails.
func renewalTime(leaf *x509.Certificate) time.Time {
	return leaf.NotAfter.Add(-leaf.NotAfter.Sub(leaf.NotBefore) / 3)
}

func (m *managed) due() bool { return m.lost || m.unsaved != nil || !time.Now().Before(m.renewAt) }

// poll follows the file, and starts whatever is due with the authority.
func (m *managed) poll(log *slog.Logger, background *sync.WaitGroup) {
	if !m.mu.TryLock() {
		return
	}
	select {
	case <-m.hurried:
		m.retryAt = time.Time{}
	default:
	}
	if m.watch.Changed() && m.unsaved == nil && m.reread() {
		log.Info("certificate reread", "certificate", m.name, "expires", stamp(m.cert.Load().Leaf.NotAfter))
	}
	var work func(context.Context, *slog.Logger)
	switch now := time.Now(); {
	case m.due() && now.After(m.retryAt):
		work = m.attempt
	case !m.due() && now.After(m.adviceAt):
		work = m.seekAdvice
	default:
		m.mu.Unlock()
		return
	}
	background.Go(func() {
		defer m.mu.Unlock()
		select {
		case m.issuer.orders <- struct{}{}:
			defer func() { <-m.issuer.orders }()
		case <-m.issuer.ctx.Done():
			return
		}
		ctx, cancel := context.WithTimeout(m.issuer.ctx, orderTimeout)
		defer cancel()
		work(ctx, log.With("certificate", m.name))
	})
}

// seekAdvice lets the authority bring a renewal forward, as it does before it
// revokes certificates. Without an answer, the usual time stands.
func (m *managed) seekAdvice(ctx context.Context, log *slog.Logger) {
	m.adviceAt = time.Now().Add(advicePeriod)
	advice, err := m.issuer.client.GetRenewalInfo(ctx, m.cert.Load().Leaf)
	if err != nil {
		log.Debug("no advice on renewal", "error", err)
	} else if advice.SelectedTime.Before(m.renewAt) {
		m.renewAt = advice.SelectedTime
	}
}

func (m *managed) attempt(ctx context.Context, log *slog.Logger) {
	err := m.renew(ctx, log)
	if err == nil && m.due() {
		err = errDueOnArrival
	}
	if err == nil {
		m.failures, m.refusals = 0, 0
		m.problem.Store(nil)
		return
	}
	if m.issuer.ctx.Err() != nil {
		return
	}
	wait := m.pause(err)
	m.retryAt = time.Now().Add(wait)
	m.problem.Store(&err)
	log.Error("certificate not obtained", "error", err, "retry_in", wait.String())
}

// pause counts a failure, and returns the time until the next attempt.
func (m *managed) pause(err error) time.Duration {
	doubling := func(n int, least, most time.Duration) time.Duration { return min(least<<min(n-1, 16), most) }
	if errors.Is(err, errDueOnArrival) {
		// The next would be no better, and authorities issue few for one name. By
		// their clock, this one has its life before it.
		leaf := m.cert.Load().Leaf
		life := leaf.NotAfter.Sub(leaf.NotBefore)
		if left := time.Until(leaf.NotAfter); left > 0 {
			return max(left/2, life/30, minPause) // it may only be backdated
		}
		return max(life/3, minPause)
	}
	if problem, ok := errors.AsType[acme.Problem](err); ok && problem.Status < 500 {
		m.refusals++
		return doubling(m.refusals, minRefusedPause, maxRefusedPause)
	}
	m.failures++
	return doubling(m.failures, minPause, maxPause)
}

func (m *managed) renew(ctx context.Context, log *slog.Logger) error {
	if err := disk.MakeFolder(m.issuer.folder); err != nil {
		return err
	}
	unlock, err := disk.Lock(ctx, filepath.Join(m.issuer.folder, m.name+".lock"))
	if err != nil {
		return err
	}
	defer unlock()

	if m.unsaved == nil {
		if m.reread() {
			log.Info("certificate reread", "expires", stamp(m.cert.Load().Leaf.NotAfter))
		}
		if !m.due() {
			return nil // another replica had the lock, and has done it
		}
		// The authority may have forgotten the old one, or given it to another account.
		var replaces *x509.Certificate
		if !m.lost && m.refusals == 0 {
			replaces = m.cert.Load().Leaf
		}
		data, err := m.issuer.order(ctx, m.name, replaces)
		if err != nil {
			return err
		}
		cert, err := parse(data, data)
		if err == nil {
			err = cert.Leaf.VerifyHostname(m.name)
		}
		if err != nil {
			return fmt.Errorf("the authority's certificate is unusable: %w", err)
		}
		m.adopt(cert)
		m.unsaved = data
	}
	if err := disk.Replace(m.path, m.unsaved, 0o600); err != nil {
		return fmt.Errorf("the new certificate is in use, but not stored: %w", err)
	}
	m.unsaved, m.lost = nil, false
	log.Info("certificate obtained", "expires", stamp(m.cert.Load().Leaf.NotAfter), "renewal", stamp(m.renewAt))
	return nil
}
