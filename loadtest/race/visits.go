//go:build linux

package main

import (
	"slices"
	"sync"

	"kwise/loadtest/internal/lru"
)

// visits is what the backends saw of the requests that had a key.
type visits struct {
	backends int

	mu    sync.Mutex
	order []visit
}

type visit struct {
	key     string
	backend int
}

// figures is one run of the balance case.
type figures struct {
	peak, worstSecond   float64 // the fullest backend over the mean
	misses, extraMisses float64 // shares of the requests
}

func (v *visits) add(key string, backend int) {
	if key == "" {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.order = append(v.order, visit{key, backend})
}

// figures takes each rate requests in a row as a second, so that a pause of the
// machine makes no short ones. Each backend has an LRU cache that starts empty.
func (v *visits) figures(rate, cacheKeys int) (f figures) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f.peak = v.peak(v.order)
	for second := range slices.Chunk(v.order, rate) {
		if len(second) == rate {
			f.worstSecond = max(f.worstSecond, v.peak(second))
		}
	}

	caches := make([]*lru.Cache[string], v.backends)
	for i := range caches {
		caches[i] = lru.New[string](cacheKeys)
	}
	keys, copies, misses := map[string]bool{}, map[visit]bool{}, 0
	for _, at := range v.order {
		keys[at.key], copies[at] = true, true
		if !caches[at.backend].Use(at.key) {
			misses++
		}
	}
	requests := float64(len(v.order))
	f.misses, f.extraMisses = float64(misses)/requests, float64(len(copies)-len(keys))/requests
	return f
}

func (v *visits) peak(order []visit) float64 {
	served := make([]int, v.backends)
	for _, at := range order {
		served[at.backend]++
	}
	return float64(slices.Max(served)*v.backends) / float64(len(order))
}
