package stats

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"kwise/hashfam"
)

// Sketcher holds the hash functions of the sketches. They must be independent
// of routing, and the same on all replicas whose tallies are to be merged. It
// is immutable.
type Sketcher struct {
	prehash hashfam.Prehash
	hash    hashfam.Polynomial
	slot    uint64   // odd multiplier that indexes hot tables
	secret  [32]byte // keys the fingerprints
	id      string
}

// NewSketcher draws a Sketcher from src, which should be unpredictable.
func NewSketcher(src rand.Source) *Sketcher {
	s := &Sketcher{prehash: hashfam.NewPrehash(src)}
	s.hash = hashfam.NewPolynomial(8, src)
	s.slot = src.Uint64() | 1
	for i := 0; i < len(s.secret); i += 8 {
		binary.BigEndian.PutUint64(s.secret[i:], src.Uint64())
	}
	s.id = hex(src.Uint64())
	return s
}

// Fingerprint names a key without revealing it: to anyone who lacks the
// Sketcher's source, fingerprints look random. It does not allocate.
func (s *Sketcher) Fingerprint(key []byte) uint64 { return s.Conceal(s.Sum(key)) }

// Sum returns the number by which the sketches know a key. It is linear in the key,
// so it must not be shown.
func (s *Sketcher) Sum(key []byte) uint64 { return s.prehash.Sum(key) }

// Conceal turns a Sum into the key's Fingerprint.
func (s *Sketcher) Conceal(sum uint64) uint64 {
	// The input has a fixed length, so SHA-256 with a secret prefix is a
	// pseudorandom function.
	var input [len(s.secret) + 8]byte
	copy(input[:], s.secret[:])
	binary.BigEndian.PutUint64(input[len(s.secret):], sum)
	digest := sha256.Sum256(input[:])
	return binary.BigEndian.Uint64(digest[:])
}

func hex(v uint64) string { return fmt.Sprintf("%016x", v) }

// An item is what the sketches count: the pair (seed, key). It is the key's
// prehash plus an offset that names the seed, which stays below 2^62.
func seedOffset(seed uint64) uint64 { return seed >> 3 }
