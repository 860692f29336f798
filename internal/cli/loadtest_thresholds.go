package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"kwise/stats"
)

type thresholdFlags struct {
	p99             time.Duration
	errorRate, rate float64
	hashed, served  float64 // multiples of a backend's share
	breach          bool
}

// threshold is one requirement on a run.
type threshold struct {
	Flag  string   `json:"flag"`
	Limit float64  `json:"limit"`
	Value *float64 `json:"value"` // nil if it could not be measured, which fails
	Met   bool     `json:"met"`
	unit  string
	hint  string // follows a miss
}

func (t *thresholdFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.DurationVar(&t.p99, "max-p99", 0, "fail if the 99th percentile of latency is higher")
	flags.Float64Var(&t.errorRate, "max-error-rate", 0, "fail if a larger `share` of the requests fails, from 0 to 1")
	flags.Float64Var(&t.rate, "min-rate", 0, "fail with fewer responses a second")
	flags.Float64Var(&t.served, "max-served-imbalance", 0, "fail if a backend is sent a higher `multiple` of its share of the requests")
	flags.Float64Var(&t.hashed, "max-imbalance", 0, "fail if a backend's hashed load, before any request is diverted, is a higher `multiple` of its mean")
	flags.BoolVar(&t.breach, "fail-on-breach", false, "fail if a window's verdict is breach")
}

func (t *thresholdFlags) judge(cmd *cobra.Command, r *loadReport) []threshold {
	var hashed, served, breaches float64
	for _, pool := range r.Pools {
		hashed, served = max(hashed, imbalance(pool.Windows...)), max(served, pool.servedImbalance())
		breaches += float64(pool.verdicts()[string(stats.Breach)])
	}
	judged := []threshold{}
	add := func(flag, unit string, limit, value float64, measured, met bool) {
		if cmd.Flags().Changed(flag) {
			judged = append(judged, threshold{Flag: flag, Limit: limit, Met: measured && met, unit: unit})
			if measured {
				judged[len(judged)-1].Value = &value
			}
		}
	}
	p99, failed := t.p99.Seconds()*1e3, float64(r.Failed())/float64(r.Requests)
	add("max-p99", " ms", p99, r.Latency.P99, r.Responses > 0, r.Latency.P99 <= p99)
	add("max-error-rate", "", t.errorRate, failed, r.Requests > 0, failed <= t.errorRate)
	add("min-rate", "/s", t.rate, r.Rate, true, r.Rate >= t.rate)
	add("max-served-imbalance", "", t.served, served, served > 0, served <= t.served)
	add("max-imbalance", "", t.hashed, hashed, hashed > 0, hashed <= t.hashed)
	if cmd.Flags().Changed("max-imbalance") {
		judged[len(judged)-1].hint = fmt.Sprintf(". This flag judges hashed load, which a pool's max_imbalance does not change. "+
			"Served load was %.3f times the share: judge that with --max-served-imbalance", served)
	}
	if t.breach {
		add("fail-on-breach", " windows", 0, breaches, len(r.Pools) > 0, breaches == 0)
	}
	return judged
}

func (t threshold) String() string {
	if t.Value == nil {
		return "--" + t.Flag + " could not be measured"
	}
	word, hint := "missed", t.hint
	if t.Met {
		word, hint = "met", ""
	}
	return fmt.Sprintf("--%s %s: %.6g%s against %.6g%s%s", t.Flag, word, *t.Value, t.unit, t.Limit, t.unit, hint)
}
