// Package certs keeps certificates current: it rereads those in files when they
// change, and obtains and renews the others by ACME. It serves no connection.
package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kwise/proxy/internal/alarm"
)

// pollPeriod is how often files and renewal times are looked at.
const pollPeriod = time.Second

// Slot holds the certificate now in use for a pair of files, or for a name.
type Slot struct {
	cert    atomic.Pointer[tls.Certificate] // nil until ACME has given one
	problem atomic.Pointer[error]           // why the last update failed

	mu sync.Mutex // orders updates; no handshake takes it
}

func (s *Slot) install(cert *tls.Certificate) {
	s.cert.Store(cert)
	s.problem.Store(nil)
}

// Status describes one certificate.
type Status struct {
	Name    string // the chain's file, or the name obtained by ACME
	ACME    bool
	Leaf    *x509.Certificate // nil if there is none yet
	Problem error
}

func (s *Slot) status(name string, acme bool) Status {
	status := Status{Name: name, ACME: acme}
	if cert := s.cert.Load(); cert != nil {
		status.Leaf = cert.Leaf
	}
	if problem := s.problem.Load(); problem != nil {
		status.Problem = *problem
	}
	return status
}

// Set is the certificates of one configuration. Building it changes nothing that
// is in use; Commit then puts it in the place of the one before.
type Set struct {
	before  *Set // until Commit
	files   []*file
	issuer  *issuer // nil without ACME
	managed map[string]*managed
	stop    context.CancelFunc
}

// NewSet begins the successor of before, which may be nil.
func NewSet(before *Set) *Set {
	if before == nil {
		before = &Set{stop: func() {}}
	}
	return &Set{before: before, managed: map[string]*managed{}, stop: func() {}}
}

// Commit stops the set before, but for the ACME orders that this one continues.
func (s *Set) Commit() {
	if s.before.stop(); s.before.issuer != s.issuer {
		s.before.Close()
	}
	s.before = nil
	for _, f := range s.files {
		f.commit()
	}
	for _, m := range s.managed {
		m.hurry()
	}
}

// Start keeps the certificates current until Close or a successor's Commit, and
// calls polled after each look at them. An empty set starts nothing.
func (s *Set) Start(log *slog.Logger, background *sync.WaitGroup, polled func()) {
	if len(s.files)+len(s.managed) == 0 {
		return
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	background.Go(func() {
		alarm.Repeat(ctx, 0, pollPeriod, func() {
			for _, f := range s.files {
				f.poll(ctx, log)
			}
			for _, m := range s.managed {
				m.poll(log, background)
			}
			polled()
		})
	})
}

// Close ends the set's work.
func (s *Set) Close() {
	if s.stop(); s.issuer != nil {
		s.issuer.close()
	}
}

// Statuses lists the files in the order given, and then the names.
func (s *Set) Statuses() []Status {
	var statuses []Status
	for _, f := range s.files {
		// A chain that is given with two copies of its key is one certificate.
		if !slices.ContainsFunc(statuses, func(s Status) bool { return s.Name == f.CertFile }) {
			statuses = append(statuses, f.status(f.CertFile, false))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.managed)) {
		statuses = append(statuses, s.managed[name].status(name, true))
	}
	return statuses
}

var errNotObtained = errors.New("no certificate has been obtained for this name yet")

// Serve has config give a client the certificate obtained for its server name, or
// else the first of files that suits it, or else the first that there is. The
// names must have been given to Manage.
func (s *Set) Serve(config *tls.Config, files []*Slot, names []string) {
	byName, all := map[string]*managed{}, slices.Clone(files)
	for _, name := range names {
		m := s.managed[canonical(name)]
		byName[m.name], all = m, append(all, &m.Slot)
	}
	if len(names) > 0 {
		config.NextProtos = append(config.NextProtos, ALPN)
	}
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		m := byName[canonical(hello.ServerName)]
		switch {
		case len(names) > 0 && slices.Equal(hello.SupportedProtos, []string{ALPN}):
			return m.proveByTLS()
		case m != nil && m.cert.Load() != nil:
			return m.cert.Load(), nil
		case len(all) > 1:
			for _, slot := range files {
				if cert := slot.cert.Load(); hello.SupportsCertificate(cert) == nil {
					return cert, nil
				}
			}
		}
		for _, slot := range all {
			if cert := slot.cert.Load(); cert != nil && m == nil {
				return cert, nil
			}
		}
		return nil, errNotObtained
	}
}

// Offer is a tls.Config's GetClientCertificate, for a slot of files.
func (s *Slot) Offer(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if cert := s.cert.Load(); request.SupportsCertificate(cert) == nil {
		return cert, nil
	}
	return new(tls.Certificate), nil
}
