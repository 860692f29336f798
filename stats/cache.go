package stats

import "encoding/json"

// CacheResult is what a backend's response says about its cache.
type CacheResult uint8

// The zero CacheResult is not counted.
const (
	CacheHit  CacheResult = iota + 1 // answered from the cache
	CacheMiss                        // looked up, and fetched from the origin
	CachePass                        // not looked up

	// CacheSilent is a response that says nothing, from a backend that may be a cache
	// that marks only its hits. It is a miss if the backend has a hit in the same window.
	CacheSilent
	cacheResults
)

// Cache counts responses by their CacheResult. It is zero for a backend that is no
// cache. Its JSON also has the "hit_rate", if there is one.
type Cache struct {
	Hits   uint64 `json:"hits"`
	Misses uint64 `json:"misses"`
	Passes uint64 `json:"passes"`
}

// HitRate returns Hits / (Hits + Misses), or false if nothing was looked up.
func (c Cache) HitRate() (rate float64, ok bool) {
	if c.Hits == 0 {
		return 0, c.Misses > 0
	}
	return float64(c.Hits) / (float64(c.Hits) + float64(c.Misses)), true
}

// MarshalJSON implements json.Marshaler.
func (c Cache) MarshalJSON() ([]byte, error) {
	type counts Cache
	shown := struct {
		counts
		HitRate *float64 `json:"hit_rate,omitempty"`
	}{counts: counts(c)}
	if rate, ok := c.HitRate(); ok {
		shown.HitRate = &rate
	}
	return json.Marshal(shown)
}

func (c *Cache) add(other Cache) {
	c.Hits += other.Hits
	c.Misses += other.Misses
	c.Passes += other.Passes
}

// cacheSums counts one backend's responses in a window, by CacheResult.
type cacheSums [cacheResults]uint64

func (s *cacheSums) cache() Cache {
	c := Cache{Hits: s[CacheHit], Misses: s[CacheMiss], Passes: s[CachePass]}
	if c.Hits > 0 {
		c.Misses += s[CacheSilent]
	}
	return c
}
