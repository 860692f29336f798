package stats

import "math"

// interval holds a number that is from low to high.
type interval struct{ low, high float64 }

func (a interval) times(b interval) interval {
	p, q, r, s := a.low*b.low, a.low*b.high, a.high*b.low, a.high*b.high
	return interval{min(p, q, r, s), max(p, q, r, s)}
}

// rounding is a share of the terms' total size that covers all that their
// arithmetic can lose, should they cancel.
const rounding = 1e-5

// standardMoments returns M_m/σ^m for even m up to order, where M_m bounds the
// m-th central moment of a load. The load's j-th cumulant is K_j = κ_j·S_j, with
// κ_j that of a Bernoulli(p), and moments follow from cumulants:
//
//	M_0 = 1    M_1 = 0    M_m = Σ_{j=2..m} C(m−1, j−1)·K_j·M_{m−j}
//
// Some κ_j are negative, so this is worked out in intervals. Dividing by σ^m
// throughout keeps the 32nd moment within a float64.
func standardMoments(p, fInf, sigma float64, sums *powerSums, order int) (bounds [maxOrder + 1]float64) {
	if sigma == 0 {
		return bounds
	}
	var cumulants, moments [maxOrder + 1]interval
	kappa, scale := bernoulliCumulants(p, order), fInf/sigma
	for j := 2; j <= order; j++ {
		scale *= fInf / sigma
		cumulants[j] = interval{sums.low[j], sums.high[j]}.times(interval{kappa[j] * scale, kappa[j] * scale})
	}
	var sizes [maxOrder + 1]float64 // the same sums, were no term negative
	moments[0], sizes[0] = interval{1, 1}, 1
	for m := 2; m <= order; m++ {
		for j := 2; j <= m; j++ {
			ways, term := binomial[m-1][j-1], cumulants[j].times(moments[m-j])
			moments[m].low += ways * term.low
			moments[m].high += ways * term.high
			sizes[m] += ways * math.Max(-cumulants[j].low, cumulants[j].high) * sizes[m-j]
		}
		bounds[m] = min(moments[m].high+rounding*sizes[m], sizes[m])
	}
	return bounds
}

// bernoulliCumulants returns κ_j for j from 2 to order. Every raw moment of a
// Bernoulli(p) is p, so κ_n = p·(1 − Σ_{j<n} C(n−1, j−1)·κ_j). A share of 1−p
// gives the load's mirror image, with the same even moments, so it takes the
// smaller of the two, which loses less to cancellation.
func bernoulliCumulants(p float64, order int) (kappa [maxOrder + 1]float64) {
	p = min(p, 1-p)
	for n := 1; n <= order; n++ {
		rest := 1.0
		for j := 1; j < n; j++ {
			rest -= binomial[n-1][j-1] * kappa[j]
		}
		kappa[n] = p * rest
	}
	return kappa
}

var binomial = func() (c [maxOrder][maxOrder]float64) {
	for n := range c {
		c[n][0] = 1
		for k := 1; k <= n; k++ {
			c[n][k] = c[n-1][k-1] + c[n-1][k]
		}
	}
	return c
}()
