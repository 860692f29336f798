package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kwise/balancer"
	"kwise/hashfam"
	"kwise/loadtest/keys"
	"kwise/loadtest/simulate"
	"kwise/proxy"
)

const (
	defaultSimulatedRequests = 100_000
	maxSimulatedBackends     = 4096 // as many as a pool holds
)

type simulateFlags struct {
	given func(flag string) bool

	config, compare, pool string
	backends              int
	weights               []float64
	families              []string
	independence          int
	placement             string
	risk                  float64

	maxImbalance, maxLoadFactor float64
	burst                       int

	rate                         float64
	window, latency              time.Duration
	clients, replicas, cacheKeys int

	trace        string
	traceOptions keys.TraceOptions
	poolKey      []keys.Field // of --config, once options has read it
	logSample    float64      // its access_log.sample
	distribution keys.Distribution
	requests     uint64

	seeds   int
	seed    uint64
	timeout time.Duration
	json    bool
	html    string
}

func (f *simulateFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVarP(&f.config, "config", "c", "", "take the pool from this config `file`; other flags override it")
	flags.StringVar(&f.compare, "compare", "", "report what would move if this config `file` replaced --config")
	flags.StringVar(&f.pool, "pool", "", "the pool to simulate, if the config or kwise's own log has several")
	flags.IntVar(&f.backends, "backends", 8, "simulate this many equal backends")
	flags.Float64SliceVar(&f.weights, "weights", nil, "simulate one backend for each weight in this `list`, such as 1,1,2")
	flags.Lookup("weights").DefValue = ""
	flags.StringSliceVar(&f.families, "family", nil, "`list` of hash families: "+strings.Join(hashfam.Names(), ", ")+" (default: all)")
	flags.IntVar(&f.independence, "independence", 0, "of polynomial and gf2, from 2 to 32 (default 8)")
	flags.StringVar(&f.placement, "placement", "rendezvous", "rendezvous or modulo")
	flags.Float64Var(&f.risk, "risk", 0.01, "accepted chance that any backend passes its limit or capacity")

	flags.StringVar(&f.trace, "trace", "", "take the keys from this list, access log or CSV `file`, plain or gzip; - is standard input")
	addTraceFlags(cmd, &f.traceOptions)
	flags.StringVar((*string)(&f.traceOptions.Time), "trace-time", "", "the column or JSON member with a request's time (default: one with a usual `name`)")
	flags.StringVar((*string)(&f.traceOptions.Dates), "trace-dates", "", "the `order` of a date such as 01/02/2026: dmy or mdy")
	addDistributionFlags(cmd, &f.distribution)
	flags.Uint64VarP(&f.requests, "requests", "n", 0, "how many requests to simulate (default: the whole trace, or 100000 generated)")

	flags.Float64Var(&f.rate, "rate", 0, "requests a second, arriving at random (default: the log's own times)")
	flags.DurationVar(&f.window, "window", 0, "length of the busiest window (default: the config's stats.window, or 1m)")
	flags.IntVar(&f.replicas, "replicas", 1, "replicas of kwise, each with a random part of the requests")
	flags.IntVar(&f.cacheKeys, "cache-keys", 0, "keys that each backend's LRU cache holds (default: no limit)")
	flags.DurationVar(&f.latency, "latency", 0, "how long each request takes, with a log's times or --rate (default 50ms)")
	flags.IntVar(&f.clients, "clients", 0, "keep this many requests in flight (default: what --latency gives, or 32 without times)")

	flags.Float64Var(&f.maxImbalance, "max-imbalance", 0, "the max_imbalance to replay (default: the config's, or 1.05)")
	flags.IntVar(&f.burst, "imbalance-burst", 0, fmt.Sprintf("the imbalance_burst to replay (default: the config's, or %d)", balancer.ImbalanceSlack))
	flags.Float64Var(&f.maxLoadFactor, "max-load-factor", 0, "the max_load_factor to replay (default: the config's, or 1.25)")

	flags.IntVar(&f.seeds, "seeds", 1000, "how many seeds to try")
	flags.Uint64Var(&f.seed, "seed", 1, "determines those seeds, and the generated keys")
	flags.DurationVar(&f.timeout, "timeout", 10*time.Minute, "stop after this long, and report the seeds finished")
	flags.BoolVar(&f.json, "json", false, "print the report as JSON")
	flags.StringVar(&f.html, "html", "", "also write the report, with plots, to this `file`")

	cobra.CheckErr(cmd.MarkFlagFilename("config", "yaml", "yml", "json"))
	cobra.CheckErr(cmd.MarkFlagFilename("compare", "yaml", "yml", "json"))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("family", cobra.FixedCompletions(hashfam.Names(), cobra.ShellCompDirectiveNoFileComp)))
}

// check refuses a flag that would be ignored, and a zero that the options would
// take for their default.
func (f *simulateFlags) check() error {
	shape := keys.Shape(strings.ToLower(string(f.distribution.Shape)))
	return checkFlags(f.given, []flagRule{
		{"config", f.config == "", "needs a file"},
		{"compare", f.compare == "", "needs a file"},
		{"html", f.html == "" || f.html == "-", "needs a file"},
		{"trace", f.trace == "", "needs a file, or - for standard input"},
		{"compare", f.config == "", "needs --config"},
		{"pool", f.config == "" && f.trace == "", "needs --config or --trace"},
		{"backends weights family independence placement", f.compare != "", "cannot be combined with --compare, which takes both configs as they are"},
		{"backends", f.given("weights"), "cannot be combined with --weights, which has one entry for each backend"},
		{"distribution keys exponent hot-share", f.trace != "", "is for generated keys, and cannot be combined with --trace"},
		{"trace-format trace-field trace-pool trace-time trace-dates", f.trace == "", "needs --trace"},
		{"exponent", shape != keys.Zipf, "needs --distribution zipf"},
		{"hot-share", shape != keys.Hot, "needs --distribution hot"},
		{"backends", f.backends < 1 || f.backends > maxSimulatedBackends, "must be from 1 to " + renderCount(maxSimulatedBackends)},
		{"weights", slices.Contains(f.weights, 0), "must all be above 0"},
		{"family", len(f.families) == 0 || slices.Contains(f.families, ""), "has an empty name"},
		{"independence", f.independence == 0, "must be from 2 to 32"},
		{"risk", f.risk == 0, "must be above 0"},
		{"requests", f.requests < 1 || f.requests > simulate.MaxRequests, "must be from 1 to " + renderCount(simulate.MaxRequests)},
		{"max-imbalance", f.maxImbalance == 0, "must be at least 1"},
		{"max-load-factor", f.maxLoadFactor == 0, "must be at least 1"},
		{"imbalance-burst", f.burst == 0, "must be above 0"},
		{"rate", !(f.rate >= simulate.MinRate && f.rate <= simulate.MaxRate), fmt.Sprintf("must be from %v to %s", simulate.MinRate, renderCount(simulate.MaxRate))},
		{"window", f.window < time.Second || f.window > simulate.MaxWindow, "must be from 1s to 24h"},
		{"latency", f.latency <= 0 || f.latency > simulate.MaxLatency, "must be above 0 and at most 1h"},
		{"latency", f.given("clients"), "cannot be combined with --clients, which sets the requests in flight"},
		{"window latency", f.trace == "" && !f.given("rate"), "needs --rate, or a --trace with times"},
		{"replicas", f.replicas < 1 || f.replicas > simulate.MaxReplicas, "must be from 1 to " + renderCount(simulate.MaxReplicas)},
		{"cache-keys", f.cacheKeys < 1 || f.cacheKeys > simulate.MaxCacheKeys, "must be from 1 to " + renderCount(simulate.MaxCacheKeys)},
		{"clients", f.clients < 1 || f.clients > simulate.MaxClients, "must be from 1 to " + renderCount(simulate.MaxClients)},
		{"seeds", f.seeds < 1 || f.seeds > simulate.MaxSeeds, "must be from 1 to " + renderCount(simulate.MaxSeeds)},
		{"timeout", f.timeout <= 0, "must be above 0"},
	})
}

// options returns valid options, and what the report should say of the configs.
func (f *simulateFlags) options() (opts simulate.Options, notes []string, err error) {
	opts = simulate.Options{
		Seeds: f.seeds, Seed: f.seed, Compare: f.compare != "",
		MaxImbalance: f.maxImbalance, MaxLoadFactor: f.maxLoadFactor, ImbalanceBurst: f.burst,
		Rate: f.rate, Window: f.window, Latency: f.latency, Clients: f.clients, Replicas: f.replicas, CacheKeys: f.cacheKeys,
	}
	var configured []proxy.Pool
	for _, path := range []string{f.config, f.compare} {
		if path == "" {
			continue
		}
		pool, err := f.loadPool(path)
		if err != nil {
			return opts, nil, err
		}
		configured = append(configured, pool)
		opts.Pools = append(opts.Pools, simulate.Pool{Config: path, Options: balancerOptionsOf(pool)})
		if pool.Discovery.Name != "" && !f.setsBackends() {
			notes = append(notes, fmt.Sprintf("The backends that %s finds in DNS are left out.", path))
		}
	}
	if f.config == "" {
		opts.Pools = []simulate.Pool{{Options: balancer.Options{Name: "simulated"}}}
		f.traceOptions.Pool, f.traceOptions.Broadcast = cmp.Or(f.traceOptions.Pool, f.pool), purgeMethods
	} else {
		f.poolKey = keyFields(configured[0])
		f.traceOptions.Pool = cmp.Or(f.traceOptions.Pool, configured[0].Balancer.Name)
		replayed := configured[len(configured)-1]
		f.traceOptions.Broadcast = strings.Join(replayed.BroadcastMethods(), " ")
		if replayed.Broadcast.Off {
			notes = append(notes, "This pool has broadcast: off, so a PURGE or BAN reaches only one backend. Under either limit on load, other backends keep stale copies.")
		}
	}
	for i := range opts.Pools {
		f.override(&opts.Pools[i].Options)
	}
	if opts.Compare {
		notes = append(notes, comparisonNotes(configured[0], configured[1])...)
	} else {
		opts.Pools = f.forEachFamily(opts.Pools[0])
	}

	err = opts.Validate()
	// The configs were valid, so a flag is to blame.
	if bad, ok := errors.AsType[*balancer.OptionError](err); ok {
		flags := map[string]string{"Backends": "weights", "MaxImbalance": "max-imbalance", "ImbalanceBurst": "imbalance-burst", "MaxLoadFactor": "max-load-factor"}
		err = fmt.Errorf("--%s: %s", cmp.Or(flags[bad.Field], strings.ToLower(bad.Field)), bad.Reason)
	}
	return opts, notes, err
}

func (f *simulateFlags) setsBackends() bool { return f.given("backends") || f.given("weights") }

func (f *simulateFlags) override(o *balancer.Options) {
	if f.given("risk") {
		o.Risk = f.risk
	}
	if f.given("placement") {
		o.Placement = balancer.Placement(f.placement)
	}
	if f.config != "" && !f.setsBackends() {
		return
	}
	weights := f.weights
	if weights == nil {
		weights = make([]float64, f.backends)
	}
	// Padded, so that the order of the names is that of the weights.
	digits := len(strconv.Itoa(len(weights)))
	o.Backends = nil
	for i, weight := range weights {
		o.Backends = append(o.Backends, balancer.Backend{Name: fmt.Sprintf("backend-%0*d", digits, i+1), Weight: weight})
	}
}

// forEachFamily returns the pool under each family asked for, or else under its
// own and then all the others.
func (f *simulateFlags) forEachFamily(base simulate.Pool) []simulate.Pool {
	own := strings.ToLower(cmp.Or(base.Options.Family, "polynomial"))
	asked := f.families
	if asked == nil {
		asked = append([]string{own}, hashfam.Names()...)
	}
	var families []string
	for _, name := range asked {
		if name = strings.ToLower(strings.TrimSpace(name)); !slices.Contains(families, name) {
			families = append(families, name)
		}
	}

	// --independence goes to the families that accept it. If none does, it goes
	// to all, so that the first says why.
	accepts := func(family string) bool {
		_, err := hashfam.New(family, f.independence)
		return err == nil
	}
	var pools []simulate.Pool
	for _, family := range families {
		pool := base
		pool.Options.Family = family
		switch {
		case f.given("independence") && (accepts(family) || !slices.ContainsFunc(families, accepts)):
			pool.Options.Independence = f.independence
		case family != own:
			pool.Options.Independence = 0
		}
		pools = append(pools, pool)
	}
	return pools
}
