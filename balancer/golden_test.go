package balancer

import (
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"os"
	"slices"
	"sort"
	"strings"
	"testing"
	"time"

	"kwise/hashfam"
	"kwise/internal/testkit"
)

func goldenKeys() [][]byte {
	keys := sequential(54)
	for _, key := range []string{"/", "\x00", "\x00\x00", "1234567", "12345678", "203.0.113.7", "ключ", "\xff\xfe"} {
		keys = append(keys, []byte(key))
	}
	return append(keys, []byte(strings.Repeat("k", 57)), []byte(strings.Repeat("long", 300)))
}

// describeFormat writes out everything on which replicas must agree.
func describeFormat(t *testing.T) string {
	var out strings.Builder
	keys := goldenKeys()
	line := func(label string, keys [][]byte, field func(key []byte) any) {
		out.WriteString(label + ":")
		for _, key := range keys {
			fmt.Fprint(&out, " ", field(key))
		}
		out.WriteString("\n")
	}
	homesOf := func(label string, o Options, epoch, draw uint64) {
		m := mustMapping(t, o, epoch, draw)
		line(label+" "+hex(m.seed.fingerprint), keys, func(key []byte) any { home, _ := m.Home(key); return home })
	}
	unequal := weighted(1, 2.5, 0.125, 1, 4, 3.3)
	for _, family := range hashfam.Names() {
		for _, placement := range []Placement{Rendezvous, Modulo} {
			o := Options{Family: family, Placement: placement, Backends: equalBackends(10)}
			homesOf(fmt.Sprint(family, " ", placement, " equal"), o, 0, 0)
			o.Backends = unequal
			homesOf(fmt.Sprint(family, " ", placement, " weighted"), o, 525_996, 3)
		}
	}
	homesOf("independence 32", Options{Independence: 32, Backends: equalBackends(10)}, 0, 0)
	homesOf("another pool", Options{Name: "api", Backends: equalBackends(10)}, 0, 0)
	homesOf("4096 equal", Options{Backends: equalBackends(4096)}, 0, 0)
	homesOf("4096 weighted", Options{Backends: risingBackends(4096)}, 0, 0)

	for _, placement := range []Placement{Rendezvous, Modulo} {
		p, _ := newPool(t, Options{Backends: unequal, Placement: placement})
		line(fmt.Sprint("order ", placement), keys[:16], func(key []byte) any {
			return strings.ReplaceAll(strings.Join(p.Explain(key).Order, ""), "b000", "")
		})
	}

	clock := testkit.NewClock(t0)
	p := newPoolOn(t, clock, Options{Backends: unequal, Every: time.Hour, Rollover: 1000 * time.Second})
	epoch := p.Report().Seed.Epoch
	fmt.Fprintln(&out, "epoch:", epoch)
	line("second of the rollover", keys, func(key []byte) any {
		return sort.Search(1001, func(second int) bool {
			clock.Set(t0.Add(time.Duration(second) * time.Second))
			return p.Explain(key).Epoch == epoch
		})
	})
	line("key fingerprints", keys[52:], func(key []byte) any { return hex(p.Fingerprint(key)) })
	return out.String()
}

// A difference here means that this release would route differently from the
// last. The file is therefore never regenerated, only added to.
func TestMappingFormatIsFrozen(t *testing.T) {
	file, err := os.ReadFile("testdata/format.txt")
	must(t, err)
	got, want := strings.Split(describeFormat(t), "\n"), strings.Split(strings.ReplaceAll(string(file), "\r", ""), "\n")
	if len(got) != len(want) {
		t.Fatalf("got %d lines, want %d", len(got), len(want))
	}
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("line %d:\n got %s\nwant %s", i+1, got[i], want[i])
		}
	}
}

// TestMappingFollowsItsSpecification works out orders from the description in
// docs/mathematics.md, with big integers and a true logarithm.
func TestMappingFollowsItsSpecification(t *testing.T) {
	const info = "\x00\x00\x00\x00\x00\x00\x00\x04seed" + "\x00\x00\x00\x00\x00\x00\x00\x03web" +
		"\x00\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x01"
	material, err := hkdf.Key(sha256.New, testSecret, []byte("kwise"), info, 96)
	must(t, err)
	src := rand.NewChaCha8([32]byte(material))
	prehash, polynomial := hashfam.NewPrehash(src), hashfam.NewPolynomial(8, src)

	backends := weighted(1, 2.5, 0.125, 1, 4, 3.3)
	p, _ := newPool(t, Options{Backends: backends})
	p.Reseed()
	for _, key := range sequential(500) {
		point := new(big.Int).SetUint64(mix(polynomial.Hash(prehash.Sum(key))) | 1)
		costs, want := map[string]float64{}, []string{}
		for _, b := range backends {
			digest := sha256.Sum256([]byte("kwise backend " + b.Name))
			score := new(big.Int).SetBytes(digest[:8])
			score.SetBit(score, 0, 1).Mul(score, point).Mod(score, big.NewInt(1<<52))
			costs[b.Name], want = -math.Log2(float64(score.Int64())/(1<<52))/b.Weight, append(want, b.Name)
		}
		sort.Slice(want, func(i, j int) bool { return costs[want[i]] < costs[want[j]] })
		if got := p.Explain(key).Order; !slices.Equal(got, want) {
			t.Fatalf("key %s: order %v, want %v", key, got, want)
		}
	}
}
