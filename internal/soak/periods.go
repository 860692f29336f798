//go:build linux

package main

import (
	"sync"
	"time"
)

// periods are stretches of time. One that has not ended lasts for ever.
type periods struct {
	mu   sync.Mutex
	list []*[2]time.Time
}

func (p *periods) begin() (end func(after time.Duration)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	period := &[2]time.Time{time.Now()}
	p.list = append(p.list, period)
	return func(after time.Duration) {
		p.mu.Lock()
		defer p.mu.Unlock()
		period[1] = time.Now().Add(after)
	}
}

func (p *periods) overlap(from, to time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, period := range p.list {
		if !to.Before(period[0]) && (period[1].IsZero() || from.Before(period[1])) {
			return true
		}
	}
	return false
}
