package proxy

import (
	"testing"
	"time"

	"kwise/balancer"
)

func TestCertificate_NoticeOfExpiryScalesWithItsLife(t *testing.T) {
	const day = 24 * time.Hour
	now := time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		life, left time.Duration
		want       balancer.Status
	}{
		{90 * day, 15 * day, balancer.StatusOK},
		{90 * day, 13 * day, balancer.StatusWarning},
		{90 * day, day, balancer.StatusCritical},
		{90 * day, -day, balancer.StatusCritical},
		{6 * day, 2 * day, balancer.StatusOK}, // when its renewal begins
		{6 * day, day, balancer.StatusWarning},
		{6 * day, day / 2, balancer.StatusCritical},
	} {
		cert := Certificate{Name: "site", NotBefore: now.Add(c.left - c.life), NotAfter: now.Add(c.left)}
		if got, summary := cert.expiring(now); got != c.want {
			t.Errorf("%v left of %v: got %s (%s), want %s", c.left, c.life, got, summary, c.want)
		}
	}
}
