package stats

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

// scattered counts n distinct keys at random homes among k, and then lets more add
// requests of its own.
func scattered(n, k int, p Premise, more func(add func(key []byte, home int))) Window {
	random, c := rand.New(rand.NewPCG(5, 6)), new(Cursor)
	r := NewRecorder(RecorderOptions{Sketcher: NewSketcher(random), Premise: p, Backends: loaded(make([]uint64, k)...)})
	for _, key := range numbered("any", n, 1) {
		r.Hashed(c, key, random.IntN(k), 0)
	}
	more(func(key []byte, home int) { r.Hashed(c, key, home, 0) })
	w, _, _ := r.Close()
	return w
}

func TestVerdict_SeesAHotKeyUnderAnyFamilyAndSearch(t *testing.T) {
	for _, p := range []Premise{{2, 0.01, 256}, {2, 0.01, 1}, {8, 0.01, 4096}, {8, 0.01, 1}} {
		for _, c := range []struct{ distinct, repeats int }{{0, 25_000}, {10_000, 500}} {
			w := scattered(c.distinct, 8, p, func(add func([]byte, int)) {
				for range c.repeats {
					add([]byte("hot"), 3)
				}
			})
			if w.Verdict != HotKeys || !strings.HasPrefix(w.Summary, "b3 has") {
				t.Errorf("%+v, %+v: %s: %s", p, c, w.Verdict, w.Summary)
			}
		}
	}
}

func TestVerdict_DoesNotBlameRepeatsForChosenKeys(t *testing.T) {
	for independence, want := range map[int]struct {
		verdict Verdict
		summary string
	}{8: {Breach, "b7 is the home of"}, 2: {Balanced, "more than chance gives, and no hot key was seen"}} {
		w := scattered(1_000_000, 512, Premise{independence, 0.01, 1}, func(add func([]byte, int)) {
			for _, key := range numbered("chosen", 800, 1) {
				add(key, 7)
			}
		})
		if w.Verdict != want.verdict || !strings.Contains(w.Summary, want.summary) {
			t.Errorf("%d-wise: %s: %s", independence, w.Verdict, w.Summary)
		}
	}
}

func TestSurprise_BoundsTheBinomialTail(t *testing.T) {
	const n, p = 200, 0.1
	logFactorial := func(x float64) float64 { v, _ := math.Lgamma(x + 1); return v }
	tail := 0.0
	for x := float64(n); x >= 0; x-- {
		tail += math.Exp(logFactorial(n) - logFactorial(x) - logFactorial(n-x) + x*math.Log(p) + (n-x)*math.Log(1-p))
		if bound := math.Exp(-Surprise(x, n, p)); bound < tail*(1-1e-9) || bound > 20*tail {
			t.Errorf("%v or more has chance %v, and the bound is %v", x, tail, bound)
		}
	}
}
