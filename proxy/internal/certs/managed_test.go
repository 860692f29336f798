package certs

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"
)

func TestPause_IsLongAfterACertificateThatWasDueOnArrival(t *testing.T) {
	const day = 24 * time.Hour
	for name, c := range map[string]struct{ life, left, want time.Duration }{
		"expired by our clock": {90 * day, -400 * day, 30 * day},
		"due by our clock":     {90 * day, 20 * day, 10 * day},
		"about to expire":      {90 * day, time.Minute, 3 * day},
		"backdated by an hour": {80 * time.Minute, 20 * time.Minute, 10 * time.Minute},
	} {
		m, end := new(managed), time.Now().Add(c.left)
		m.install(&tls.Certificate{Leaf: &x509.Certificate{NotBefore: end.Add(-c.life), NotAfter: end}})
		if got := m.pause(errDueOnArrival); (got - c.want).Abs() > time.Minute {
			t.Errorf("%s: the next order is in %v, want %v", name, got, c.want)
		}
	}
}
