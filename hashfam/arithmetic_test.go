package hashfam

import (
	"bytes"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

var bigPrime = big.NewInt(prime)

func bigOf(v uint64) *big.Int { return new(big.Int).SetUint64(v) }

// edges are the words most likely to expose a lost carry or a missed reduction.
var edges = []uint64{
	0, 1, 2, 7, 8, 15, 16, 1<<32 - 1, 1 << 32, 1 << 60, prime - 1, prime, prime + 1, prime + 7, 2 * prime, 1 << 63,
	(prime - 1) << 3, math.MaxUint64 - 1, math.MaxUint64, 0x1111111111111111, 0x8888888888888888,
}

// edgyWords returns n words, of which about half are edges.
func edgyWords(r *rand.Rand, n int) []uint64 {
	words := make([]uint64, n)
	for i := range words {
		if words[i] = r.Uint64(); r.IntN(2) == 0 {
			words[i] = edges[r.IntN(len(edges))]
		}
	}
	return words
}

// elements returns a source whose field elements are the given ones.
func elements(values ...uint64) rand.Source {
	words := make([]uint64, len(values))
	for i, v := range values {
		words[i] = v << 3
	}
	return &script{words: words}
}

func TestDrawElement_SkipsThePrimeAndKeepsZero(t *testing.T) {
	src := &script{words: []uint64{math.MaxUint64, prime << 3, 7, (prime-1)<<3 | 7}}
	if got := []uint64{drawElement(src), drawElement(src)}; !slices.Equal(got, []uint64{0, prime - 1}) {
		t.Errorf("drew %v, want 0 and prime−1", got)
	}
}

func TestPolynomial_MatchesBigIntegers(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for d := minIndependence; d <= maxIndependence; d++ {
		for round := range 40 {
			a := edgyWords(r, d)
			for i := range a {
				if a[i] %= prime; round == 0 {
					a[i] = prime - 1
				}
			}
			funcs := []Func{NewPolynomial(d, elements(a...)), mustFamily(t, "polynomial", d).Draw(elements(a...))}
			if d == 2 {
				funcs = append(funcs, mustFamily(t, "pairwise", 0).Draw(elements(a...)))
			}
			for _, x := range append(edgyWords(r, 10), edges...) {
				want := new(big.Int)
				for _, c := range slices.Backward(a) {
					want.Mul(want, bigOf(x)).Add(want, bigOf(c)).Mod(want, bigPrime)
				}
				for _, f := range funcs {
					if got := f.Hash(x); got != want.Uint64() {
						t.Fatalf("%T with coefficients %#x: Hash(%#x) = %#x, want %#x", f, a, x, got, want)
					}
				}
			}
		}
	}
}

func TestMultiplyShift_MatchesBigIntegers(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	join := func(lo, hi uint64) *big.Int { return new(big.Int).Or(bigOf(lo), new(big.Int).Lsh(bigOf(hi), 64)) }
	for range 20_000 {
		w := edgyWords(r, 5)
		want := join(w[0], w[1])
		want.Mul(want, bigOf(w[4])).Add(want, join(w[2], w[3])).Rsh(want, 64).And(want, bigOf(math.MaxUint64))
		if got := drawMultiplyShift(&script{words: w}).Hash(w[4]); got != want.Uint64() {
			t.Fatalf("words %#x: got %#x, want %#x", w, got, want)
		}
	}
}

func TestMatrix_MatchesBitwiseProduct(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 20 {
		w := edgyWords(r, 65)
		f := drawMatrix(&script{words: w})
		for _, x := range edgyWords(r, 2000) {
			want := w[0]
			for bit, column := range w[1:] {
				want ^= column * (x >> bit & 1)
			}
			if got := f.Hash(x); got != want {
				t.Fatalf("Hash(%#x) = %#x, want %#x", x, got, want)
			}
		}
	}
}

func bitwiseMultiply(a, b uint64) (product uint64) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0b11011*(a>>63)
	}
	return product
}

func TestGF2_MatchesBitwiseArithmetic(t *testing.T) {
	r := rand.New(rand.NewPCG(4, 4))
	operands := append(edgyWords(r, 300), edges...)
	for _, a := range operands {
		for _, b := range operands {
			if got, want := gfMultiply(a, b), bitwiseMultiply(a, b); got != want {
				t.Fatalf("%#x · %#x = %#x, want %#x", a, b, got, want)
			}
		}
	}
	for d := minIndependence; d <= maxIndependence; d++ {
		a := edgyWords(r, d)
		f := mustFamily(t, "gf2", d).Draw(&script{words: a})
		for _, x := range operands {
			want, power := uint64(0), uint64(1)
			for _, c := range a {
				want ^= bitwiseMultiply(c, power)
				power = bitwiseMultiply(power, x)
			}
			if got := f.Hash(x); got != want {
				t.Fatalf("coefficients %#x: Hash(%#x) = %#x, want %#x", a, x, got, want)
			}
		}
	}
}

func gfPower(a, exponent uint64) uint64 {
	result := uint64(1)
	for ; exponent != 0; exponent >>= 1 {
		if exponent&1 == 1 {
			result = gfMultiply(result, a)
		}
		a = gfMultiply(a, a)
	}
	return result
}

// If t has order 2^64−1, every nonzero word is a power of t and so has an
// inverse: the modulus is irreducible and the ring is a field.
func TestGF2_IsAField(t *testing.T) {
	if got := gfPower(2, math.MaxUint64); got != 1 {
		t.Fatalf("t^(2^64−1) = %#x, want 1", got)
	}
	for _, factor := range []uint64{3, 5, 17, 257, 641, 65537, 6700417} {
		if gfPower(2, math.MaxUint64/factor) == 1 {
			t.Errorf("the order of t divides (2^64−1)/%d", factor)
		}
	}
}

func referencePrehash(point uint64, key []byte) uint64 {
	h := big.NewInt(int64(len(key)))
	for piece := range slices.Chunk(key, 7) {
		bigEndian := slices.Clone(piece)
		slices.Reverse(bigEndian)
		h.Mul(h, bigOf(point)).Add(h, new(big.Int).SetBytes(bigEndian)).Mod(h, bigPrime)
	}
	return h.Uint64()
}

func TestPrehash_MatchesBigIntegersAtEveryLength(t *testing.T) {
	src := rand.NewChaCha8([32]byte{5})
	random := make([]byte, 300)
	for _, point := range append(edgyWords(rand.New(src), 20), edges...) {
		point %= prime
		p := NewPrehash(elements(point))
		_, _ = src.Read(random)
		for _, text := range [][]byte{random, bytes.Repeat([]byte{0xff}, len(random))} {
			for n := range len(text) {
				if got, want := p.Sum(text[:n]), referencePrehash(point, text[:n]); got != want {
					t.Fatalf("r = %#x: Sum(%x) = %#x, want %#x", point, text[:n], got, want)
				}
			}
		}
	}
}

func TestPrehash_SeparatesKeysThatDifferOnlyInZeros(t *testing.T) {
	p := NewPrehash(rand.NewPCG(6, 6))
	seen := map[uint64][]byte{}
	for n := range 130 {
		for one := -1; one < n; one++ {
			key := make([]byte, n)
			if one >= 0 {
				key[one] = 1
			}
			sum := p.Sum(key)
			if other, ok := seen[sum]; ok {
				t.Fatalf("%x and %x collide", key, other)
			}
			seen[sum] = key
		}
	}
}

func FuzzPrehash(f *testing.F) {
	f.Add(uint64(prime-1), []byte("/products/12345?colour=red"))
	f.Fuzz(func(t *testing.T, point uint64, key []byte) {
		point %= prime
		p := NewPrehash(elements(point))
		if got, want := p.Sum(key), referencePrehash(point, key); got != want {
			t.Errorf("got %#x, want %#x", got, want)
		}
	})
}

func BenchmarkPrehash(b *testing.B) {
	p := NewPrehash(rand.NewPCG(1, 2))
	for _, size := range []int{4, 16, 32, 128, 4096} {
		b.Run(fmt.Sprint(size, "B"), func(b *testing.B) {
			key := make([]byte, size)
			b.SetBytes(int64(size))
			for b.Loop() {
				sink = p.Sum(key)
			}
		})
	}
}
