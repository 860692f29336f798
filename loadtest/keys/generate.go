// Package keys supplies request keys to the load generator and the simulator:
// drawn from a distribution, or streamed from a key list, an access log or a table.
// Memory use does not depend on the number of keys or the length of a trace.
package keys

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
)

// Source is a stream of keys. It is not safe for concurrent use.
type Source interface {
	// Next returns a key that stays valid until the next call, or io.EOF
	// after the last one. An empty key stands for a request that had none.
	Next() ([]byte, error)
}

// Shape is a kind of distribution.
type Shape string

// The shapes of generated traffic, over the keys "key-0" to "key-(N−1)".
const (
	Uniform    Shape = "uniform"    // every key is equally likely
	Sequential Shape = "sequential" // each key in turn, starting over after the last
	Zipf       Shape = "zipf"       // key i in proportion to (i+1)^−Exponent
	Hot        Shape = "hot"        // key 0 with chance HotShare, else any other uniformly
)

// maxKeys keeps ranks, and the halves between them, exact in a float64.
const maxKeys = 1 << 40

// Distribution describes generated keys.
type Distribution struct {
	Shape    Shape   // in any letter case
	Keys     uint64  // how many distinct keys can occur, 1 to 2^40
	Exponent float64 // of Zipf; above 0
	HotShare float64 // of Hot; above 0 and at most 1
}

// Generate returns an endless Source that never allocates. Equal arguments
// give equal streams.
func Generate(d Distribution, seed uint64) (Source, error) {
	if d.Keys < 1 || d.Keys > maxKeys {
		return nil, fmt.Errorf("the number of keys must be from 1 to %d, not %d", uint64(maxKeys), d.Keys)
	}
	rng := rand.New(rand.NewPCG(seed, 0x6b657973))
	g := &generator{buf: append(make([]byte, 0, 32), keyPrefix...)}
	switch Shape(strings.ToLower(string(d.Shape))) {
	case Uniform:
		g.draw = func() uint64 { return rng.Uint64N(d.Keys) }
	case Sequential:
		var drawn uint64
		g.draw = func() uint64 {
			drawn++
			return (drawn - 1) % d.Keys
		}
	case Zipf:
		if !(d.Exponent > 0) || math.IsInf(d.Exponent, 0) {
			return nil, fmt.Errorf("the Zipf exponent must be a finite number above 0, not %v", d.Exponent)
		}
		g.draw = newZipf(rng, d.Keys, d.Exponent).draw
	case Hot:
		if !(d.HotShare > 0 && d.HotShare <= 1) {
			return nil, fmt.Errorf("the hot key's share must be above 0 and at most 1, not %v", d.HotShare)
		}
		g.draw = func() uint64 {
			if d.Keys == 1 || rng.Float64() < d.HotShare {
				return 0
			}
			return 1 + rng.Uint64N(d.Keys-1)
		}
	default:
		return nil, fmt.Errorf("unknown key distribution %q: use uniform, sequential, zipf or hot", d.Shape)
	}
	return g, nil
}

const keyPrefix = "key-"

type generator struct {
	draw func() uint64
	buf  []byte // keyPrefix, with room for any number after it
}

func (g *generator) Next() ([]byte, error) {
	return strconv.AppendUint(g.buf, g.draw(), 10), nil
}
