// Package hashfam provides hash families with proven independence, a seeded
// prehash that turns byte strings into their inputs, and a perfect hash table.
//
// A family is d-wise independent if, for any d distinct inputs, a function
// drawn at random gives d values that are uniform and independent. The
// probability is over the draw alone: the inputs may be anything, so long as
// they do not depend on the function drawn.
//
//	name            construction                               d        output
//	polynomial      degree d−1 over the prime 2^61−1           2 to 32  [0, 2^61−1)
//	pairwise        (ax+b) mod 2^61−1                          2        [0, 2^61−1)
//	multiply-shift  the high half of (ax+b) mod 2^128          2        64 bits
//	matrix          Ax+b over GF(2)                            3        64 bits
//	gf2             degree d−1 over GF(2^64)                   2 to 32  64 bits
//
// Every guarantee assumes that the source yields uniform, independent words.
// None of these functions is cryptographic: a few outputs reveal the
// coefficients, so keep outputs away from whoever chooses the keys.
//
// The words that a draw takes from its source, and the values that the
// function then returns, are a format: the same on every CPU and in every
// release. Drawn functions are immutable, safe for concurrent use, and do not
// allocate.
package hashfam

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
)

// Func is one function drawn from a family.
type Func interface {
	// Hash maps x, which must be below 2^61−1 as every [Prehash] sum is, to a
	// value uniform over the family's range. Ranges differ, so mix the value
	// or reduce it before relying on any particular bit.
	Hash(x uint64) uint64
}

// Family is a distribution over hash functions.
type Family interface {
	// Independence is the d for which the family is d-wise independent.
	Independence() int
	// Draw returns a function determined by the next words of src alone.
	Draw(src rand.Source) Func
}

const (
	minIndependence     = 2
	maxIndependence     = 32
	defaultIndependence = 8
)

var registry = struct {
	sync.RWMutex
	builders map[string]func(independence int) (Family, error)
}{builders: map[string]func(int) (Family, error){
	"polynomial":     adjustable(drawPolynomial),
	"pairwise":       fixed(2, drawPairwise),
	"multiply-shift": fixed(2, drawMultiplyShift),
	"matrix":         fixed(3, drawMatrix),
	"gf2":            adjustable(drawGF2),
}}

// New returns the named family, ignoring the case of the name. An independence
// of 0 selects the family's default, which is 8 for polynomial and gf2. The
// other built-in families accept only 0 and their own.
func New(name string, independence int) (Family, error) {
	registry.RLock()
	build, ok := registry.builders[strings.ToLower(name)]
	registry.RUnlock()
	if !ok {
		return nil, fmt.Errorf("unknown hash family %q (choose from %s)", name, strings.Join(Names(), ", "))
	}
	family, err := build(independence)
	switch {
	case err != nil:
		return nil, fmt.Errorf("hash family %s: %w", name, err)
	case family == nil:
		return nil, fmt.Errorf("hash family %s: its builder returned no family", name)
	case family.Independence() < minIndependence:
		return nil, fmt.Errorf("hash family %s: declares independence %d, and load bounds need at least %d",
			name, family.Independence(), minIndependence)
	}
	return family, nil
}

// Register adds a family to those that [New] knows. The name must be unused
// and made of lower-case letters, digits and hyphens. build receives the
// independence given to New, 0 included. The family must be at least pairwise
// independent; what it declares is taken on trust, and bounds rest on it.
func Register(name string, build func(independence int) (Family, error)) error {
	if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return fmt.Errorf("hash family name %q must be made of lower-case letters, digits and hyphens", name)
	}
	if build == nil {
		return errors.New("hash family " + name + " needs a build function")
	}
	registry.Lock()
	defer registry.Unlock()
	if _, taken := registry.builders[name]; taken {
		return fmt.Errorf("hash family %s is already registered", name)
	}
	registry.builders[name] = build
	return nil
}

// Names returns the names of all registered families, sorted.
func Names() []string {
	registry.RLock()
	defer registry.RUnlock()
	return slices.Sorted(maps.Keys(registry.builders))
}

type builtin struct {
	independence int
	draw         func(rand.Source) Func
}

func (b builtin) Independence() int         { return b.independence }
func (b builtin) Draw(src rand.Source) Func { return b.draw(src) }

func fixed(d int, draw func(rand.Source) Func) func(int) (Family, error) {
	return func(asked int) (Family, error) {
		if asked != 0 && asked != d {
			return nil, fmt.Errorf("independence is always %d, not %d (polynomial and gf2 let you choose)", d, asked)
		}
		return builtin{d, draw}, nil
	}
}

func adjustable(draw func(int, rand.Source) Func) func(int) (Family, error) {
	return func(d int) (Family, error) {
		if d == 0 {
			d = defaultIndependence
		}
		if d < minIndependence || d > maxIndependence {
			return nil, fmt.Errorf("independence must be from %d to %d, not %d", minIndependence, maxIndependence, d)
		}
		return builtin{d, func(src rand.Source) Func { return draw(d, src) }}, nil
	}
}
