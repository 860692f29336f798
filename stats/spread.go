package stats

import (
	"cmp"
	"slices"
)

// spreadBackends is the most backends that a SpreadKey lists.
const spreadBackends = 64

// SpreadKey is a key some of whose requests a limit on served load sent past its
// home. Its counts may fall short when very many keys are moved.
type SpreadKey struct {
	Fingerprint string `json:"fingerprint"`
	Key         string `json:"key,omitempty"` // as in HotKey
	Home        string `json:"home"`

	// Moved counts those requests, and To lists up to 64 backends that got
	// them, the one with most first.
	Moved uint64 `json:"moved"`
	To    []Move `json:"to"`
}

// Move is a number of one key's requests that a backend got in place of its home.
type Move struct {
	Backend  string `json:"backend"`
	Requests uint64 `json:"requests"`
}

// SumSpread adds up the entries that have the same fingerprint, and returns the 20
// keys that were moved most, in that order. It does not change its argument.
func SumSpread(parts []SpreadKey) []SpreadKey {
	var keys []SpreadKey
	positions := map[string]int{}
	for _, part := range parts {
		i, ok := positions[part.Fingerprint]
		if !ok {
			i, keys = len(keys), append(keys, SpreadKey{Fingerprint: part.Fingerprint, Home: part.Home})
			positions[part.Fingerprint] = i
		}
		key := &keys[i]
		key.Key, key.Moved, key.To = cmp.Or(key.Key, part.Key), key.Moved+part.Moved, append(key.To, part.To...)
	}
	slices.SortFunc(keys, func(a, b SpreadKey) int {
		return cmp.Or(cmp.Compare(b.Moved, a.Moved), cmp.Compare(a.Fingerprint, b.Fingerprint))
	})
	keys = slices.Clone(keys[:min(len(keys), hotShown)])
	for i := range keys {
		keys[i].To = sumMoves(keys[i].To)
	}
	return keys
}

func sumMoves(parts []Move) []Move {
	requests := map[string]uint64{}
	for _, part := range parts {
		requests[part.Backend] += part.Requests
	}
	moves := make([]Move, 0, len(requests))
	for backend, n := range requests {
		moves = append(moves, Move{Backend: backend, Requests: n})
	}
	slices.SortFunc(moves, func(a, b Move) int {
		return cmp.Or(cmp.Compare(b.Requests, a.Requests), cmp.Compare(a.Backend, b.Backend))
	})
	return slices.Clone(moves[:min(len(moves), spreadBackends)])
}

// plausibleSpread reports whether SumSpread can have given keys.
func plausibleSpread(keys []SpreadKey) bool {
	return len(keys) <= hotShown && !slices.ContainsFunc(keys, func(key SpreadKey) bool {
		return len(key.Key) > MaxKeyBytes || key.Moved >= maxCount || len(key.To) > spreadBackends ||
			slices.ContainsFunc(key.To, func(m Move) bool { return m.Requests > key.Moved })
	})
}
