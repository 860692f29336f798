package balancer

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"kwise/hashfam"
)

// Options describes a Pool. A zero value selects the default that its field
// names.
type Options struct {
	// Name and Secret determine every seed. Secret is required, and at least
	// 16 bytes long.
	Name   string
	Secret []byte

	// Backends may be empty. Their order is irrelevant; at most 4096.
	Backends []Backend

	// Family is a name known to hashfam.New; the default is "polynomial".
	Family       string
	Independence int       // the default is the family's
	Placement    Placement // default Rendezvous

	// Every or Cron, but not both, schedules reseeds; with neither the seed
	// stays. Every is at least 100ms. Cron has five fields or is a descriptor
	// such as @daily, and is in UTC unless it starts with CRON_TZ=.
	Every time.Duration
	Cron  string

	// Rollover spreads the moves that a reseed causes over this long. It is at
	// most 24h, and at most the shortest time between scheduled reseeds.
	Rollover time.Duration

	// Candidates above 1 makes each reseed try that many draws on the recent
	// hot keys and take the most even; at most 4096. OnBreach reseeds after a
	// window whose verdict is a breach, at most once in Cooldown (default 10m).
	// Both decide from local traffic, so replicas that use them diverge.
	Candidates int
	OnBreach   bool
	Cooldown   time.Duration

	Window  time.Duration // 100ms to 24h; default 1m
	Risk    float64       // δ, from 1e-12 to below 1; default 0.01
	History int           // closed windows kept, at most 1000; default 60

	// UnevenAbove is how many times its share a backend may serve before that is
	// a finding. It is above 1; the default is 1.25.
	UnevenAbove float64

	Caller Caller // optional

	// ShowKeys puts the text of hot keys in reports, beside their fingerprints.
	// Turning it off takes the text out of the history too.
	ShowKeys bool

	// MaxLoadFactor c caps a backend's requests in flight at ⌈c × its weighted
	// share of the pool's⌉. It is at least 1; the default is no cap.
	MaxLoadFactor float64

	// MaxImbalance c holds each backend, over every interval, to ⌈c·μ⌉ + b of the
	// requests that may be moved, where μ is its share of them while it could be
	// used. Hot keys are moved first, and a backend that is jammed with requests
	// that it has not answered is passed over. It is from 1 to 1000; the default
	// is no limit.
	//
	// ImbalanceBurst is b, from 2 to 1,000,000; the default is ImbalanceSlack. A
	// smaller one keeps the load more even, and moves more requests.
	MaxImbalance   float64
	ImbalanceBurst int

	// Sticky gives each backend a token, with which Resume keeps a client there.
	Sticky bool

	Keyless Keyless // default Random

	// QueueSize requests (default 1024, at most 1,000,000) may each Wait for up to
	// QueueTimeout (default 5s) while backends are at their MaxRequests. With a
	// negative QueueSize, none may.
	QueueSize    int
	QueueTimeout time.Duration

	// SlowStart is how long a backend that is added, undrained or recovered takes to
	// get all of its keys. The default is 10s, and a negative value gives them at once.
	SlowStart time.Duration

	// Pins fixes keys to backends. A key may be listed once. While its backend
	// is not in the pool, or is a backup, it is hashed like any other.
	Pins []Pin

	// Now defaults to time.Now, and a nil Logger discards events. Prepare
	// ignores both.
	Now    func() time.Time
	Logger *slog.Logger
}

// Backend is one server of a pool.
type Backend struct {
	// Name is what keys are placed by: unique in the pool, printable, and at
	// most 512 bytes long.
	Name string

	Weight float64 // 0.001 to 1,000,000; default 1

	// Standby makes a backup of a backend, if another has a lower one. It is then
	// no key's home, and gets only the requests that find every backend of a lower
	// Standby unavailable, or have tried it.
	Standby int

	// MaxRequests limits its requests in flight. The default is no limit.
	MaxRequests int

	// Target is the caller's handle on the server, and prints its address. It
	// is optional.
	Target fmt.Stringer
}

// Pin makes Backend the home of Key under every seed.
type Pin struct {
	Key, Backend string
}

// Placement is the rule that turns a hash value into a home.
type Placement string

const (
	// Rendezvous scores every backend and takes the best, so that a change of
	// membership moves only the keys that must move.
	Rendezvous Placement = "rendezvous"

	// Modulo is the textbook rule, hash mod k. A change of membership moves
	// most keys.
	Modulo Placement = "modulo"
)

// OptionError says which option is wrong, and why.
type OptionError struct {
	Field  string // the name of a field of Options
	Reason string
}

func (e *OptionError) Error() string { return e.Field + ": " + e.Reason }

func invalid(field, format string, args ...any) error {
	return &OptionError{Field: field, Reason: fmt.Sprintf(format, args...)}
}

const (
	minSecretBytes = 16
	maxBackends    = 4096
	maxNameBytes   = 512
	minWeight      = 1e-3
	maxWeight      = 1e6
	maxCandidates  = 4096
	maxHistory     = 1000
	maxImbalance   = 1000
	minBurst       = 2
	maxRequests    = 1_000_000
	minRisk        = 1e-12
	minPeriod      = 100 * time.Millisecond
	maxSpan        = 24 * time.Hour
	maxEvery       = 10 * 366 * 24 * time.Hour
)

// Validate returns an *OptionError for the first option that New would refuse.
func (o Options) Validate() error {
	_, err := newRouting(o, nil)
	return err
}

// settings is Options checked, with its defaults filled in. It is immutable.
type settings struct {
	Options  // without Backends and Pins
	family   hashfam.Family
	schedule schedule
	pins     *pinTable
}

// compile checks everything but Backends. It reuses old if the pins are equal.
func (o Options) compile(old *pinTable) (*settings, error) {
	o.Family = strings.ToLower(cmp.Or(o.Family, "polynomial"))
	o.Placement = Placement(strings.ToLower(string(cmp.Or(o.Placement, Rendezvous))))
	o.Candidates = cmp.Or(o.Candidates, 1)
	o.Cooldown = cmp.Or(o.Cooldown, 10*time.Minute)
	o.Window = cmp.Or(o.Window, time.Minute)
	o.Risk = cmp.Or(o.Risk, 0.01)
	o.History = cmp.Or(o.History, 60)
	o.UnevenAbove = cmp.Or(o.UnevenAbove, 1.25)
	o.SlowStart = cmp.Or(o.SlowStart, 10*time.Second)
	o.Keyless = cmp.Or(o.Keyless, Random)
	o.QueueSize = cmp.Or(o.QueueSize, 1024)
	o.QueueTimeout = cmp.Or(o.QueueTimeout, 5*time.Second)
	o.ImbalanceBurst = cmp.Or(o.ImbalanceBurst, ImbalanceSlack)
	if err := o.checkRanges(); err != nil {
		return nil, err
	}
	if o.MaxImbalance == 0 {
		o.ImbalanceBurst = 0
	}

	family, err := hashfam.New(o.Family, o.Independence)
	if err != nil {
		if slices.Contains(hashfam.Names(), o.Family) {
			return nil, invalid("Independence", "%v", err)
		}
		return nil, invalid("Family", "%v", err)
	}
	o.Independence = family.Independence()
	schedule, err := newSchedule(o.Every, o.Cron, o.Rollover)
	if err != nil {
		return nil, err
	}
	pins, err := newPinTable(o.Pins, old)
	if err != nil {
		return nil, err
	}
	o.Secret, o.Backends, o.Pins = slices.Clone(o.Secret), nil, nil
	o.Caller.Keys = slices.Clone(o.Caller.Keys)
	return &settings{Options: o, family: family, schedule: schedule, pins: pins}, nil
}

// checkRanges is written so that NaN fails every test.
func (o Options) checkRanges() error {
	switch {
	case len(o.Secret) < minSecretBytes:
		return invalid("Secret", "the secret must be at least %d bytes long, not %d", minSecretBytes, len(o.Secret))
	case o.Placement != Rendezvous && o.Placement != Modulo:
		return invalid("Placement", "unknown placement %q: use %s or %s", o.Placement, Rendezvous, Modulo)
	case o.Every != 0 && (o.Every < minPeriod || o.Every > maxEvery):
		return invalid("Every", "must be from %v to 10 years, not %v", minPeriod, o.Every)
	case o.Rollover < 0 || o.Rollover > maxSpan:
		return invalid("Rollover", "must be from 0 to 24h, not %v", o.Rollover)
	case o.Candidates < 1 || o.Candidates > maxCandidates:
		return invalid("Candidates", "must be from 1 to %d, not %d", maxCandidates, o.Candidates)
	case o.Cooldown < 0:
		return invalid("Cooldown", "must be positive, not %v", o.Cooldown)
	case o.Window < minPeriod || o.Window > maxSpan:
		return invalid("Window", "must be from %v to 24h, not %v", minPeriod, o.Window)
	case !within(o.Risk, minRisk, math.Nextafter(1, 0)):
		return invalid("Risk", "must be a probability from %v to below 1, not %v", minRisk, o.Risk)
	case o.History < 1 || o.History > maxHistory:
		return invalid("History", "must be from 1 to %d windows, not %d", maxHistory, o.History)
	case !within(o.UnevenAbove, math.Nextafter(1, 2), math.MaxFloat64):
		return invalid("UnevenAbove", "must be a finite number above 1, such as 1.25, not %v", o.UnevenAbove)
	case o.MaxLoadFactor != 0 && !within(o.MaxLoadFactor, 1, math.MaxFloat64):
		return invalid("MaxLoadFactor", "must be a finite number of at least 1, such as 1.25, not %v", o.MaxLoadFactor)
	case o.MaxImbalance != 0 && !within(o.MaxImbalance, 1, maxImbalance):
		return invalid("MaxImbalance", "must be from 1 to %d, such as 1.05 for 5%% over a backend's share, not %v", maxImbalance, o.MaxImbalance)
	case o.ImbalanceBurst < minBurst || o.ImbalanceBurst > maxRequests:
		return invalid("ImbalanceBurst", "must be from %d to %d requests, such as %d, not %d", minBurst, maxRequests, ImbalanceSlack, o.ImbalanceBurst)
	case o.Keyless != Random && o.Keyless != RoundRobin && o.Keyless != LeastRequests:
		return invalid("Keyless", "unknown rule %q: use %s, %s or %s", o.Keyless, Random, RoundRobin, LeastRequests)
	case o.QueueSize > maxRequests:
		return invalid("QueueSize", "must be at most %d, not %d", maxRequests, o.QueueSize)
	case o.QueueTimeout < time.Millisecond || o.QueueTimeout > maxSpan:
		return invalid("QueueTimeout", "must be from 1ms to 24h, not %v", o.QueueTimeout)
	}
	return nil
}

func within(x, lo, hi float64) bool { return x >= lo && x <= hi }

// sortedBackends checks a list, and returns a copy with default weights filled
// in, sorted by name.
func sortedBackends(list []Backend) ([]Backend, error) {
	if len(list) > maxBackends {
		return nil, invalid("Backends", "a pool holds at most %d backends, not %d", maxBackends, len(list))
	}
	list = slices.Clone(list)
	slices.SortFunc(list, func(a, b Backend) int { return cmp.Compare(a.Name, b.Name) })
	for i := range list {
		b := &list[i]
		b.Weight = cmp.Or(b.Weight, 1)
		switch {
		case b.Name == "":
			return nil, invalid("Backends", "a backend has no name")
		case len(b.Name) > maxNameBytes:
			return nil, invalid("Backends", "the backend name %.40q... is longer than %d bytes", b.Name, maxNameBytes)
		case !utf8.ValidString(b.Name) || strings.ContainsFunc(b.Name, unicode.IsControl):
			return nil, invalid("Backends", "the backend name %q is not printable text", b.Name)
		case i > 0 && b.Name == list[i-1].Name:
			return nil, invalid("Backends", "two backends are named %q", b.Name)
		case !within(b.Weight, minWeight, maxWeight):
			return nil, invalid("Backends", "the weight of backend %q must be from %v to %.0f, not %v",
				b.Name, minWeight, maxWeight, b.Weight)
		case b.MaxRequests < 0 || b.MaxRequests > maxRequests:
			return nil, invalid("Backends", "the limit on requests of backend %q must be from 1 to %d, not %d", b.Name, maxRequests, b.MaxRequests)
		}
	}
	return list, nil
}
