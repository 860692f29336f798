package balancer

import (
	"math/bits"
	"slices"

	"kwise/stats"
)

// moves counts, in fixed memory, the requests that MaxImbalance sent from a key's
// home to each other member. A pair that finds its set full takes one off the
// least count there, and its place at zero. So the pairs that matter stay, and no
// count is ever too high.
type moves []moveSet

type moveSet [4]move

type move struct {
	item     uint64
	requests uint64
	home, to uint16
}

// newMoves has room for 16 pairs for each backend, and for at least 1,024.
func newMoves(backends int) moves { return make(moves, 4<<bits.Len(uint(max(backends, 64)-1))) }

func (m moves) add(item uint64, home, to int) {
	set := &m[mix(item+uint64(to)<<52)&uint64(len(m)-1)]
	least := &set[0]
	for i := range set {
		slot := &set[i]
		if slot.item == item && slot.to == uint16(to) {
			slot.requests++
			return
		}
		if slot.requests < least.requests {
			least = slot
		}
	}
	if least.requests > 1 {
		least.requests--
	} else {
		*least = move{item: item, requests: 1, home: uint16(home), to: uint16(to)}
	}
}

// spread returns the keys of the open window that were moved most, among those
// that wanted allows.
func (s *state) spread(wanted func(item uint64) bool) []stats.SpreadKey {
	a := s.allowances
	a.buckets.mu.Lock()
	sets := slices.Clone(a.moves)
	a.buckets.mu.Unlock()

	var parts []stats.SpreadKey
	for i := range sets {
		for _, m := range &sets[i] {
			if m.requests > 0 && wanted(m.item) {
				parts = append(parts, stats.SpreadKey{
					Fingerprint: hex(s.sketcher.Conceal(m.item)), Home: s.layout.names[m.home],
					Moved: m.requests, To: []stats.Move{{Backend: s.layout.names[m.to], Requests: m.requests}},
				})
			}
		}
	}
	return stats.SumSpread(parts)
}

// spreadKeys returns what a report shows of the moves. If keys are shown, it takes
// their text from repeated.
func (s *state) spreadKeys(repeated func() []stats.KeyCount) []stats.SpreadKey {
	if s.allowances == nil {
		return nil
	}
	keys := s.spread(func(uint64) bool { return true })
	if len(keys) > 0 && s.settings.ShowKeys {
		texts := map[string][]byte{}
		for _, key := range repeated() {
			texts[hex(s.sketcher.Fingerprint(key.Key))] = key.Key
		}
		for i := range keys {
			keys[i].Key = string(texts[keys[i].Fingerprint])
		}
	}
	return keys
}
