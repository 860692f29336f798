package balancer

import (
	"cmp"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

var (
	t0         = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	testSecret = []byte("0123456789abcdef0123456789abcdef")
)

// quick reports whether to cut the statistical tests down. They are arithmetic on
// one goroutine, where the race detector finds nothing and costs ten times as much.
func quick() bool { return raceEnabled || testing.Short() }

// trials returns full, or few for a quick run.
func trials(full, few int) int {
	if quick() {
		return few
	}
	return full
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// named fills in the name and secret that every pool needs.
func named(o Options) Options {
	o.Name = cmp.Or(o.Name, "web")
	if o.Secret == nil {
		o.Secret = testSecret
	}
	return o
}

// newPool returns a pool on a clock of its own, which stands at t0.
func newPool(t testing.TB, o Options) (*Pool, *testkit.Clock) {
	t.Helper()
	clock := testkit.NewClock(t0)
	return newPoolOn(t, clock, o), clock
}

func newPoolOn(t testing.TB, clock *testkit.Clock, o Options) *Pool {
	t.Helper()
	o.Now = clock.Now
	p, err := New(named(o))
	must(t, err)
	return p
}

func reload(t testing.TB, p *Pool, o Options) {
	t.Helper()
	commit, err := p.Prepare(named(o))
	must(t, err)
	commit()
}

func mustMapping(t testing.TB, o Options, epoch, draw uint64) *Mapping {
	t.Helper()
	m, err := NewMapping(named(o), epoch, draw)
	must(t, err)
	return m
}

func mustLayout(t testing.TB, backends []Backend) *layout {
	t.Helper()
	l, err := newLayout(backends)
	must(t, err)
	return l
}

func weighted(weights ...float64) []Backend {
	backends := make([]Backend, len(weights))
	for i, w := range weights {
		backends[i] = Backend{Name: fmt.Sprintf("b%04d", i), Weight: w}
	}
	return backends
}

func equalBackends(k int) []Backend { return weighted(make([]float64, k)...) }

// risingBackends have k different weights, from 1 to 4.
func risingBackends(k int) []Backend {
	weights := make([]float64, k)
	for i := range weights {
		weights[i] = 1 + 3*float64(i)/float64(k)
	}
	return weighted(weights...)
}

func sequential(n int) [][]byte {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = strconv.AppendInt(nil, int64(i), 10)
	}
	return keys
}

// send routes keys one at a time, and returns the backends that got them.
func send(p *Pool, now time.Time, keys [][]byte) []string {
	names := make([]string, len(keys))
	var pick Pick
	for i, key := range keys {
		p.Pick(&pick, key, now)
		if m, ok := pick.Next(); ok {
			names[i] = m.Name()
		}
		pick.Done()
	}
	return names
}

// homes returns the name of each key's home.
func homes(m *Mapping, keys [][]byte) []string {
	names := make([]string, len(keys))
	for i, key := range keys {
		home, _ := m.Home(key)
		names[i] = m.layout.names[home]
	}
	return names
}

// moved returns the share of positions at which a and b differ.
func moved(a, b []string) float64 {
	n := 0
	for i := range a {
		if a[i] != b[i] {
			n++
		}
	}
	return float64(n) / float64(len(a))
}

// keysAt returns n distinct keys whose home is now the named backend.
func keysAt(p *Pool, name string, n int) [][]byte {
	var keys [][]byte
	for i := 0; len(keys) < n; i++ {
		if key := fmt.Append(nil, "chosen-", i); p.Explain(key).Home == name {
			keys = append(keys, key)
		}
	}
	return keys
}

func lastClosed(t testing.TB, p *Pool) stats.Window {
	t.Helper()
	history := p.Report().History
	if len(history) == 0 {
		t.Fatal("no window has closed")
	}
	return history[len(history)-1]
}

func maxOverMean(w stats.Window) float64 {
	return float64(w.MaxLoad) * float64(len(w.Backends)) / float64(w.Requests)
}

// lockWaits returns how often a goroutine waited, during run, for a sync.Mutex
// that code of this module held.
func lockWaits(run func()) int64 {
	defer runtime.SetMutexProfileFraction(runtime.SetMutexProfileFraction(1))
	before := recordedWaits()
	run()
	return recordedWaits() - before
}

func recordedWaits() (waits int64) {
	n, _ := runtime.MutexProfile(nil)
	records := make([]runtime.BlockProfileRecord, n+64)
	n, _ = runtime.MutexProfile(records)
	for _, r := range records[:n] {
		frames := runtime.CallersFrames(r.Stack())
		unlock, _ := frames.Next()
		holder, _ := frames.Next()
		if strings.HasPrefix(unlock.Function, "sync.") && strings.HasPrefix(holder.Function, "kwise/") {
			waits += r.Count
		}
	}
	return waits
}
