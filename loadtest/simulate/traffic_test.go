package simulate

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
)

func TestCount_StopsAtItsLimit(t *testing.T) {
	src := replay(slices.Concat(repeated("a", 2), repeated("", 1), repeated("b", 5)))
	traffic, err := Count(t.Context(), &src, 6, nil)
	if err != nil {
		t.Fatal(err)
	}
	got := map[string]uint64{"": traffic.keyless}
	traffic.each(t.Context(), func(key []byte, count uint64) { got[string(key)] = count })
	if want := map[string]uint64{"a": 2, "": 1, "b": 3}; !maps.Equal(got, want) || len(src) != 2 {
		t.Errorf("counted %v and left %d requests, want %v and 2", got, len(src), want)
	}
}

func TestCount_Errors(t *testing.T) {
	if _, err := Count(t.Context(), new(replay), 0, nil); err == nil {
		t.Error("counted no requests without an error")
	}
	if _, err := Count(t.Context(), new(replay(repeated("a", 1))), MaxRequests+1, nil); err == nil {
		t.Error("accepted a limit above MaxRequests")
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	src := replay(repeated("a", 10*pollEvery))
	if _, err := Count(ctx, &src, 0, func(uint64) { cancel() }); !errors.Is(err, context.Canceled) || len(src) == 0 {
		t.Errorf("cancelled: got %v with %d requests left", err, len(src))
	}
}

func TestCounter_RefusesOnlyPastEachLimit(t *testing.T) {
	for want, keys := range map[string][]string{
		"more than 4 requests":      {"a", "a", "", "a", "a"},
		"more than 2 distinct keys": {"a", "b", "a", "c"},
		"distinct keys take more":   {"12345678", "12345678", "9"},
	} {
		c := counter{index: map[string]int{}, maxRequests: 4, maxKeys: 2, maxBytes: 8}
		for i, key := range keys {
			_, err := c.add([]byte(key))
			if last := i == len(keys)-1; last != (err != nil) || last && !strings.Contains(err.Error(), want) {
				t.Errorf("key %d of %q: got %v, want %q at the last", i, keys, err, want)
			}
		}
	}
}
