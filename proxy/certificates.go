package proxy

import (
	"fmt"
	"slices"
	"time"

	"kwise/balancer"
	"kwise/proxy/internal/certs"
)

// The kinds of finding about certificates. Every pool has them, as a listener
// serves them all.
const (
	KindCertificateExpiring balancer.Kind = "certificate_expiring" // or has expired
	KindCertificateFailing  balancer.Kind = "certificate_failing"  // it cannot be reread, obtained or renewed
)

// Certificate describes one that a Server shows to its clients or its backends.
type Certificate struct {
	Name string // KeyPair.CertFile, or one of Listener.ACMENames
	ACME bool

	NotBefore, NotAfter time.Time // zero until ACME has given one

	// Problem is why the last attempt to reread, obtain or renew it failed.
	Problem error
}

// Certificates returns those of the current configuration.
func (s *Server) Certificates() []Certificate { return s.current.Load().describeCertificates() }

func (s *snapshot) describeCertificates() []Certificate {
	return mapSlice(s.certs.Statuses(), func(status certs.Status) Certificate {
		c := Certificate{Name: status.Name, ACME: status.ACME, Problem: status.Problem}
		if leaf := status.Leaf; leaf != nil {
			c.NotBefore, c.NotAfter = leaf.NotBefore, leaf.NotAfter
		}
		return c
	})
}

// judgeCertificates brings the pools' findings up to date.
func (s *snapshot) judgeCertificates() {
	all, now := s.describeCertificates(), time.Now()
	for kind, judge := range map[balancer.Kind]func(Certificate, time.Time) (balancer.Status, string){
		KindCertificateExpiring: Certificate.expiring, KindCertificateFailing: Certificate.failing,
	} {
		var findings []balancer.Finding
		for _, c := range all {
			if severity, summary := judge(c, now); severity != balancer.StatusOK {
				findings = append(findings, balancer.Finding{Kind: kind, Severity: severity, Summary: summary})
			}
		}
		if slices.SortStableFunc(findings, balancer.Finding.Compare); len(findings) > 1 {
			findings[0].Summary += fmt.Sprintf(" The metrics name %d more.", len(findings)-1)
		}
		for _, p := range s.pools {
			if len(findings) == 0 {
				p.Balancer().Withdraw(kind)
			} else {
				p.Balancer().Raise(findings[0])
			}
		}
	}
}

// expiring scales its notice down for a short life, so that a certificate which
// is renewed with a third of that left is never reported.
func (c Certificate) expiring(now time.Time) (balancer.Status, string) {
	const day = 24 * time.Hour
	left, life := c.NotAfter.Sub(now), c.NotAfter.Sub(c.NotBefore)
	if c.NotAfter.IsZero() || left > min(14*day, life/4) {
		return balancer.StatusOK, ""
	}
	severity, verb, advice := balancer.StatusWarning, "expires", "Replace its files, and kwise will reread them."
	if left <= min(2*day, life/10) {
		severity = balancer.StatusCritical
	}
	if left < 0 {
		verb = "expired"
	}
	if c.ACME {
		advice = "Its renewal is overdue, and the log says why."
	}
	return severity, fmt.Sprintf("The certificate %s %s on %s. %s", c.Name, verb, c.NotAfter.UTC().Format("2 January 2006 at 15:04 MST"), advice)
}

func (c Certificate) failing(time.Time) (balancer.Status, string) {
	switch {
	case c.Problem == nil:
		return balancer.StatusOK, ""
	case !c.ACME:
		return balancer.StatusWarning, fmt.Sprintf("A certificate's new files are unusable, so the previous one stays: %.400v. Mend them before a reload or a restart.", c.Problem)
	}
	severity, what := balancer.StatusWarning, "renewed"
	if c.NotAfter.IsZero() {
		severity, what = balancer.StatusCritical, "obtained"
	}
	return severity, fmt.Sprintf("The certificate %s cannot be %s: %.400v. Once that is mended, a reload tries again at once.", c.Name, what, c.Problem)
}
