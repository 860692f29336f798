package balancer

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"

	"kwise/hashfam"
	"kwise/stats"
)

// seed holds the hash functions of one (epoch, draw). It is immutable.
type seed struct {
	hash    hashfam.Func
	prehash hashfam.Prehash

	epoch, draw uint64
	fingerprint uint64

	// The turn functions decide when in a rollover a key takes this seed.
	turnPrehash hashfam.Prehash
	turn        hashfam.Polynomial
}

// derive is the one way in which anything is drawn from the secret.
func (c *settings) derive(purpose string, epoch, draw uint64, size int) []byte {
	info := appendString(appendString(nil, purpose), c.Name)
	info = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(info, epoch), draw)
	key, err := hkdf.Key(sha256.New, c.Secret, []byte("kwise"), string(info), size)
	if err != nil {
		panic(err) // only for a short secret or a huge size
	}
	return key
}

// stream is ChaCha8Rand, whose output is fixed by c2sp.org/chacha8rand.
func stream(key []byte) rand.Source { return rand.NewChaCha8([32]byte(key)) }

func (c *settings) newSeed(epoch, draw uint64) *seed {
	key := c.derive("seed", epoch, draw, 96)
	route, turn := stream(key[:32]), stream(key[32:64])
	s := &seed{epoch: epoch, draw: draw}
	s.prehash = hashfam.NewPrehash(route)
	s.hash = c.family.Draw(route)
	s.turnPrehash = hashfam.NewPrehash(turn)
	s.turn = hashfam.NewPolynomial(4, turn)
	digest := sha256.Sum256(fmt.Appendf(key[64:], "%s %d %s", c.Family, c.Independence, c.Placement))
	s.fingerprint = binary.BigEndian.Uint64(digest[:])
	return s
}

func (c *settings) newSketcher() *stats.Sketcher {
	return stats.NewSketcher(stream(c.derive("sketch", 0, 0, 32)))
}

// value returns the hash value of a key, or a fresh one for a keyless request.
func (s *seed) value(key []byte) uint64 {
	if len(key) == 0 {
		return rand.Uint64()
	}
	return s.hash.Hash(s.prehash.Sum(key))
}

func hex(v uint64) string { return fmt.Sprintf("%016x", v) }

// maxChain bounds the rollovers that can overlap. One more reseed ends the
// oldest of them at once.
const maxChain = 8

// chain lists the seeds in use, newest first. A key uses the first that has
// taken it, or else the last. So a reseed during a rollover moves no key at
// once, and each reseed moves a key one time at most.
type chain []link

type link struct {
	*seed
	since, rollover int64
	candidates      int // how many draws it was chosen from
}

// maxCombinations bounds a chain's candidates, which JSON must carry exactly.
const maxCombinations = min(1<<53, math.MaxInt)

// with returns c behind a new seed. It drops the oldest seeds if there are too
// many, or if the bounds could not count the ways in which they were chosen.
func (c chain) with(newest link) chain {
	longer := chain{newest}
	for _, l := range c {
		if len(longer) == maxChain || l.candidates > maxCombinations/longer.candidates() {
			break
		}
		longer = append(longer, l)
	}
	return longer
}

// from drops the seeds that no key uses from now on.
func (c chain) from(now int64) chain {
	for i, l := range c {
		if now-l.since >= l.rollover {
			return c[:i+1]
		}
	}
	return c
}

// index returns the position of the seed that routes key at now. A key takes a
// seed once more time has passed than the fraction g(key) of the rollover.
func (c chain) index(key []byte, now int64) int {
	for i := range len(c) - 1 {
		l := &c[i]
		elapsed := now - l.since
		if elapsed >= l.rollover || len(key) == 0 {
			return i
		}
		wait, _ := bits.Mul64(l.turn.Hash(l.turnPrehash.Sum(key))<<3, uint64(l.rollover))
		if int64(wait) < elapsed {
			return i
		}
	}
	return len(c) - 1
}

// progress returns the share of keys that the newest seed has taken.
func (c chain) progress(now int64) float64 {
	if len(c.from(now)) == 1 {
		return 1
	}
	return max(float64(now-c[0].since)/float64(c[0].rollover), 0)
}

// candidates returns how many combinations of seeds c was chosen from.
func (c chain) candidates() int {
	product := 1
	for _, l := range c {
		product *= l.candidates
	}
	return product
}
