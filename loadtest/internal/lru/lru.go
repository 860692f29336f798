// Package lru stands in for a backend's cache, so that misses can be counted.
package lru

import "container/list"

// Cache holds the keys that were used most recently. It is not safe for concurrent use.
type Cache[K comparable] struct {
	size   int
	order  list.List // of K, the latest first
	places map[K]*list.Element
}

// New returns an empty cache for size keys, which is at least 1.
func New[K comparable](size int) *Cache[K] {
	return &Cache[K]{size: size, places: map[K]*list.Element{}}
}

// Use reports whether the cache held key. Afterwards it does.
func (c *Cache[K]) Use(key K) (hit bool) {
	if place, held := c.places[key]; held {
		c.order.MoveToFront(place)
		return true
	}
	if len(c.places) == c.size {
		delete(c.places, c.order.Remove(c.order.Back()).(K))
	}
	c.places[key] = c.order.PushFront(key)
	return false
}
