package balancer

import (
	"slices"
	"time"
)

// EjectWithin is Eject with a limit: of the backends that are neither down nor
// draining, no more than this share may be ejected, or one if that is fewer. The
// limit is waived for a backend that an available backup can stand in for.
// If the limit, or being the last one available, is all that kept the backend in,
// spared is true.
func (p *Pool) EjectWithin(name string, d time.Duration, share float64) (ejected, spared bool) {
	p.editMember(name, func(s *state, st *status) {
		if !st.available() {
			return
		}
		var in, out int
		own, _ := slices.BinarySearch(s.layout.names, name)
		for i, m := range s.members {
			switch other := m.status.Load(); {
			case other.available():
				if s.layout.level(i) > s.layout.level(own) {
					share = 1
				}
				in++
			case other.ejected && !other.down && !other.draining:
				out++
			}
		}
		// Padded, so that a limit that is a whole number is not rounded down.
		limit := max(1, int(share*float64(in+out)*(1+1e-12)))
		if spared = in == 1 || out >= limit; !spared {
			ejected, st.ejected, st.returns = true, true, p.now().Add(d)
		}
	})
	return ejected, spared
}
