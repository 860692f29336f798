package hashfam

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var builtinNames = []string{"gf2", "matrix", "multiply-shift", "pairwise", "polynomial"}

func mustFamily(t testing.TB, name string, d int) Family {
	t.Helper()
	family, err := New(name, d)
	if err != nil {
		t.Fatal(err)
	}
	return family
}

// script is a source that yields the given words, and then those of rest.
type script struct {
	words []uint64
	rest  rand.Source
}

func (s *script) Uint64() uint64 {
	if len(s.words) == 0 {
		return s.rest.Uint64()
	}
	word := s.words[0]
	s.words = s.words[1:]
	return word
}

func TestNew_Independence(t *testing.T) {
	for _, c := range []struct {
		name        string
		asked, want int
	}{
		{"polynomial", 0, 8}, {"polynomial", 2, 2}, {"polynomial", 32, 32},
		{"gf2", 0, 8}, {"gf2", 5, 5},
		{"pairwise", 0, 2}, {"Pairwise", 2, 2}, {"multiply-shift", 0, 2}, {"matrix", 0, 3}, {"matrix", 3, 3},
	} {
		if got := mustFamily(t, c.name, c.asked).Independence(); got != c.want {
			t.Errorf("New(%q, %d) has independence %d, want %d", c.name, c.asked, got, c.want)
		}
	}
}

func TestNew_NamesTheCauseOfAnError(t *testing.T) {
	for _, c := range []struct {
		name string
		d    int
		want string
	}{
		{"md5", 0, `unknown hash family "md5" (choose from gf2, matrix, `},
		{"", 0, `unknown hash family ""`},
		{"polynomial", 1, "from 2 to 32, not 1"},
		{"polynomial", -8, "from 2 to 32, not -8"},
		{"gf2", 33, "from 2 to 32, not 33"},
		{"pairwise", 8, "always 2, not 8"},
		{"matrix", 4, "always 3, not 4"},
	} {
		if _, err := New(c.name, c.d); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("New(%q, %d) = %v, want an error with %q", c.name, c.d, err, c.want)
		}
	}
}

func TestNewPolynomial_PanicsOutOfRange(t *testing.T) {
	for _, d := range []int{1, 33} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("NewPolynomial(%d) did not panic", d)
				}
			}()
			NewPolynomial(d, rand.NewPCG(1, 1))
		}()
	}
}

func TestRegister(t *testing.T) {
	declared := func(d int) (Family, error) {
		if d == 0 {
			return nil, nil
		}
		return builtin{d, drawPairwise}, nil
	}
	if err := Register("own-2", declared); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { delete(registry.builders, "own-2") })

	if got := mustFamily(t, "own-2", 5).Independence(); got != 5 {
		t.Errorf("the builder received %d, want 5", got)
	}
	if names := Names(); !slices.Contains(names, "own-2") || !slices.IsSorted(names) {
		t.Errorf("Names() = %v, want a sorted list with own-2", names)
	}
	for _, d := range []int{0, 1} {
		if _, err := New("own-2", d); err == nil {
			t.Errorf("New accepted the unusable family built for %d", d)
		}
	}
	for _, name := range []string{"own-2", "polynomial", "", "Upper", "two words"} {
		if Register(name, declared) == nil {
			t.Errorf("Register(%q) succeeded", name)
		}
	}
	if Register("no-builder", nil) == nil {
		t.Error("Register accepted a nil builder")
	}
}

var sink uint64

func TestHash_DoesNotAllocate(t *testing.T) {
	src := rand.NewPCG(1, 2)
	prehash := NewPrehash(src)
	for _, name := range builtinNames {
		f := mustFamily(t, name, 0).Draw(src)
		allocs := testing.AllocsPerRun(100, func() {
			var key [100]byte // stays on the stack only if Sum does not retain it
			sink = f.Hash(prehash.Sum(key[:]))
		})
		if allocs != 0 {
			t.Errorf("%s: %v allocations, want 0", name, allocs)
		}
	}
}

// BenchmarkHash measures latency: each input waits for the previous output.
func BenchmarkHash(b *testing.B) {
	for _, name := range builtinNames {
		b.Run(name, func(b *testing.B) {
			f := mustFamily(b, name, 0).Draw(rand.NewPCG(1, 2))
			var x uint64
			for i := range uint64(b.N) {
				x = f.Hash((x + i) >> 4)
			}
			sink = x
		})
	}
}
