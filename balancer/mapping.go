package balancer

import "kwise/stats"

// Mapping is a pool's function from keys to homes under one seed, without clock,
// health or statistics. It is immutable, and safe for concurrent use.
type Mapping struct {
	routing
	seed *seed
}

// routing is all that decides a home, apart from the seed.
type routing struct {
	layout   *layout
	pins     boundPins
	settings *settings
}

func newRouting(o Options, old *pinTable) (routing, error) {
	settings, err := o.compile(old)
	if err != nil {
		return routing{}, err
	}
	layout, err := newLayout(o.Backends)
	if err != nil {
		return routing{}, err
	}
	return routing{layout: layout, pins: settings.pins.bind(layout), settings: settings}, nil
}

// NewMapping returns the mapping that a Pool with these options has at the given
// epoch and draw. It needs at least one backend.
func NewMapping(o Options, epoch, draw uint64) (*Mapping, error) {
	r, err := newRouting(o, nil)
	if err != nil {
		return nil, err
	}
	if len(o.Backends) == 0 {
		return nil, invalid("Backends", "a mapping needs at least one backend")
	}
	return &Mapping{routing: r, seed: r.settings.newSeed(epoch, draw)}, nil
}

// WithSeed returns the same pool's mapping at another epoch and draw. It costs
// nothing per backend or pin.
func (m *Mapping) WithSeed(epoch, draw uint64) *Mapping {
	return &Mapping{routing: m.routing, seed: m.settings.newSeed(epoch, draw)}
}

// Home returns the position in Backends of key's home, and whether a pin put it
// there. An empty key is a keyless request, whose home is drawn afresh.
func (m *Mapping) Home(key []byte) (index int, pinned bool) {
	if i := m.pins.home(key); i >= 0 {
		return i, true
	}
	return m.layout.home(m.settings.Placement, m.seed.value(key)), false
}

// Backends returns a new list of the backends' names and shares, sorted by name.
// With Hashed filled in, it is ready for stats.Evaluate.
func (m *Mapping) Backends() []stats.Backend { return m.layout.shares(m.settings.Placement) }

// Premise returns the independence and risk of the pool's bounds, for a seed
// that was not searched for.
func (m *Mapping) Premise() stats.Premise { return m.settings.premise(1) }

func (c *settings) premise(candidates int) stats.Premise {
	return stats.Premise{Independence: c.Independence, Risk: c.Risk, Candidates: candidates}
}
