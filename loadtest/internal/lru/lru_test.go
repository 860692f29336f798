package lru

import "testing"

func TestCacheDropsTheKeyUsedLongestAgo(t *testing.T) {
	c, got := New[rune](2), ""
	for _, key := range "abacabbc" {
		if c.Use(key) {
			got += string(key)
		} else {
			got += "-"
		}
	}
	if want := "--a-a-b-"; got != want {
		t.Errorf("the hits were %s, want %s", got, want)
	}
}
