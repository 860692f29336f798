package stats

import (
	"math"
	"testing"
)

func TestHotKeysBoundThePowerSums(t *testing.T) {
	streams := hardStreams()
	streams["keyless among repeats"] = append(make([][]byte, 5000), numbered("", 3000, 3)...)
	for name, keys := range streams {
		r := newRecorder(1, false)
		record(r, keys)
		c := r.read(true)
		w := c.window(false)
		bounds, crude := c.hot.powerSums(&w), crudeSums(w.F2Upper, w.FInfUpper)

		counts, _ := exactly(keys)
		keyless := float64(counts[""])
		delete(counts, "")
		for j := 2; j <= maxOrder; j++ {
			sum := keyless * math.Pow(w.FInfUpper, -float64(j))
			for _, f := range counts {
				sum += math.Pow(float64(f)/w.FInfUpper, float64(j))
			}
			if low, high := bounds.low[j], bounds.high[j]; low > sum*(1+1e-9) || high < sum*(1-1e-9) || high > crude.high[j] {
				t.Errorf("%s: S_%d = %v is confined to [%v, %v], and F2 and F∞ give %v", name, j, sum, low, high, crude.high[j])
			}
		}
	}
}

func TestProfileByHand(t *testing.T) {
	// With p = 1/2, M_4 = 3·(S_2/4)² − S_4/8.
	p := NewProfile(map[uint64]uint64{0: 7, 1: 100, 10: 2, 50: 0})
	if want := (Moments{F0: 102, F2: 300, FInf: 10}); p.Moments != want {
		t.Errorf("got %+v, want %+v", p.Moments, want)
	}
	w := p.Evaluate(loaded(70, 50), Premise{Independence: 4, Risk: 0.5})
	if want := 60 + math.Pow(4*(3*75*75-20_100./8), 0.25); !near(w.Bounds.Moment.Limit, want, 1e-5) {
		t.Errorf("the limit is %v, want %v", w.Bounds.Moment.Limit, want)
	}
}
