package cli

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kwise/loadtest"
	"kwise/loadtest/keys"
)

// finiteRunLimit bounds a run that is meant to end with its count or its trace.
const finiteRunLimit = time.Hour

// purgeMethods are left out of a trace, unless a config says what its pool broadcasts.
const purgeMethods = "PURGE BAN"

type loadtestFlags struct {
	load             loadtest.Options
	headers          []string
	bodyFile, caFile string
	insecure         bool

	distribution keys.Distribution
	seed         uint64
	trace        string
	traceOptions keys.TraceOptions

	admin, tokenFile, pool string

	backends int
	backend  loadtest.BackendOptions
	stall    time.Duration

	thresholds thresholdFlags
	json       bool
}

func (f *loadtestFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVarP(&f.load.Connections, "connections", "c", 64, "connections, each with one request in flight at most")
	flags.Float64Var(&f.load.Rate, "rate", 0, "requests a second, in an open loop (default: a closed loop)")
	flags.DurationVarP(&f.load.Duration, "duration", "d", 10*time.Second, "how long to send; 1h if only --requests or --trace is given")
	flags.Int64VarP(&f.load.Requests, "requests", "n", 0, "stop after this many requests")
	flags.DurationVar(&f.load.Timeout, "timeout", 10*time.Second, "limit on one request and its reply")

	flags.StringVarP(&f.load.Method, "method", "X", "", "request method (default GET, or POST with a body)")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "request header, as \"`Name: value`\"; may be repeated")
	flags.StringVar(&f.bodyFile, "body-file", "", "send this `file` as each request's body")
	flags.StringVar(&f.caFile, "ca-file", "", "verify an https target against the PEM certificates in this `file`")
	flags.BoolVar(&f.insecure, "insecure", false, "do not verify an https target")

	flags.StringVar(&f.load.KeyIn, "key-in", "header:X-Key", "where the key goes: header:NAME, cookie:NAME, query:NAME, path or uri")
	addDistributionFlags(cmd, &f.distribution)
	flags.Uint64Var(&f.seed, "seed", 1, "seed of the generated keys")
	flags.StringVar(&f.trace, "trace", "", "replay the keys of this list, access log or CSV `file`, plain or gzip; - is standard input")
	addTraceFlags(cmd, &f.traceOptions)

	flags.StringVar(&f.admin, "admin", "", "the target's admin `address`, to show each backend's load beside the bounds")
	flags.StringVar(&f.tokenFile, "token-file", "", "read the admin token from this `file` (default: $KWISE_ADMIN_TOKEN)")
	flags.StringVar(&f.pool, "pool", "", "report on this pool only, and replay only its lines of kwise's own log (default: all)")

	flags.IntVar(&f.backends, "backends", 8, "without a URL: backends to start")
	flags.IntVar(&f.backend.ReplyBytes, "reply-bytes", 1024, "without a URL: size of each reply's body")
	flags.DurationVar(&f.backend.Delay, "backend-delay", 0, "without a URL: delay before every reply")
	flags.DurationVar(&f.stall, "backend-stall", 0, "without a URL: pause one backend for this long, a second into the run")

	f.thresholds.register(cmd)
	flags.BoolVar(&f.json, "json", false, "print the report as JSON")
}

// check refuses flags that would have no effect, and zeros that the options
// would take for their defaults. It settles the duration, and the lines to replay.
func (f *loadtestFlags) check(cmd *cobra.Command, hasURL bool) error {
	given := cmd.Flags().Changed
	shape := keys.Shape(strings.ToLower(string(f.distribution.Shape)))
	err := checkFlags(given, []flagRule{
		{"backends reply-bytes backend-delay backend-stall", hasURL, "is for the built-in backends: leave out the URL"},
		{"admin token-file ca-file insecure", !hasURL, "needs a URL"},
		{"token-file", f.admin == "", "needs --admin"},
		{"pool", f.admin == "" && f.trace == "", "needs --admin or --trace"},
		{"max-imbalance max-served-imbalance fail-on-breach", hasURL && f.admin == "", "needs --admin"},
		{"ca-file", f.insecure, "cannot be combined with --insecure"},
		{"distribution keys exponent hot-share seed", given("trace"), "is for generated keys, and cannot be combined with --trace"},
		{"trace-format trace-field trace-pool", !given("trace"), "needs --trace"},
		{"trace", f.trace == "", "needs a file, or - for standard input"},
		{"exponent", shape != keys.Zipf, "needs --distribution zipf"},
		{"hot-share", shape != keys.Hot, "needs --distribution hot"},
		{"connections", f.load.Connections <= 0, "must be above 0"},
		{"duration", f.load.Duration <= 0, "must be above 0"},
		{"requests", f.load.Requests <= 0, "must be above 0"},
		{"timeout", f.load.Timeout <= 0, "must be above 0"},
		{"backend-stall", f.stall < 0, "cannot be negative"},
		{"max-p99", f.thresholds.p99 <= 0, "must be above 0"},
		{"max-error-rate", !(f.thresholds.errorRate >= 0 && f.thresholds.errorRate <= 1), "is a share from 0 to 1"},
		{"min-rate", !(f.thresholds.rate > 0 && f.thresholds.rate <= 1e9), "must be above 0 and at most 1e9"},
		{"max-imbalance", !(f.thresholds.hashed >= 1 && f.thresholds.hashed <= 1e9), "is a multiple of the mean, from 1 to 1e9"},
		{"max-served-imbalance", !(f.thresholds.served >= 1 && f.thresholds.served <= 1e9), "is a multiple of a backend's share, from 1 to 1e9"},
	})
	if err != nil {
		return err
	}
	if !given("duration") && (given("requests") || given("trace")) {
		f.load.Duration = finiteRunLimit
	}
	f.traceOptions.Pool, f.traceOptions.Broadcast = cmp.Or(f.traceOptions.Pool, f.pool), purgeMethods
	return nil
}

// options reads the files that the flags name. Keys is left to the caller.
func (f *loadtestFlags) options() (o loadtest.Options, err error) {
	o = f.load
	o.Header = http.Header{}
	for i, field := range f.headers {
		name, value, ok := strings.Cut(field, ":")
		if !ok {
			return o, fmt.Errorf(`--header number %d has no colon: write it as "Name: value"`, i+1)
		}
		o.Header.Add(name, strings.TrimSpace(value))
	}
	if f.bodyFile != "" {
		if o.Body, err = readBounded(f.bodyFile, loadtest.MaxBodyBytes); err != nil {
			return o, fmt.Errorf("--body-file: %w", err)
		}
	}
	o.TLS = &tls.Config{InsecureSkipVerify: f.insecure}
	if f.caFile != "" {
		certificates, err := readBounded(f.caFile, 4<<20)
		if err != nil {
			return o, fmt.Errorf("--ca-file: %w", err)
		}
		o.TLS.RootCAs = x509.NewCertPool()
		if !o.TLS.RootCAs.AppendCertsFromPEM(certificates) {
			return o, errors.New("--ca-file holds no PEM certificate")
		}
	}
	return o, nil
}

// loadKeys is a run's keys, and where they come from.
type loadKeys struct {
	keys.Source
	label string
	trace *keys.Trace // nil if they are generated
}

func (f *loadtestFlags) openKeys(stdin io.Reader, poolKey ...keys.Field) (loadKeys, error) {
	if f.trace == "" {
		return generateLoadKeys(f.distribution, f.seed)
	}
	trace, err := keys.OpenForPool(f.trace, stdin, f.traceOptions, poolKey)
	label := f.trace
	if label == "-" {
		label = "standard input"
	}
	return loadKeys{Source: trace, label: label, trace: trace}, err
}

func generateLoadKeys(d keys.Distribution, seed uint64) (loadKeys, error) {
	source, err := keys.Generate(d, seed)
	shape := keys.Shape(strings.ToLower(string(d.Shape)))
	label := fmt.Sprintf("%s over %s keys", shape, renderCount(d.Keys))
	switch shape {
	case keys.Zipf:
		label += fmt.Sprintf(", exponent %g", d.Exponent)
	case keys.Hot:
		label += ", one with " + renderPercent(d.HotShare) + " of requests"
	}
	return loadKeys{Source: source, label: label}, err
}

func (k loadKeys) describe() keysReport {
	report := keysReport{Source: k.label}
	if k.trace != nil {
		report.Trace = new(k.trace.Summary())
	}
	return report
}

func (k loadKeys) close() {
	if k.trace != nil {
		k.trace.Close()
	}
}
