package balancer

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"kwise/internal/testkit"
	"kwise/stats"
)

// site is a pool under steady traffic, on a clock of its own.
type site struct {
	*Pool
	t      *testing.T
	clock  *testkit.Clock
	random *rand.Rand
	events strings.Builder
	sent   int

	rate   int                         // requests a second
	key    func(i int) string          // nil for distinct keys
	answer func(string) *stats.Outcome // by backend; nil, or a nil result, for a quick 200
	token  func(i int) string          // nil for no sessions
}

func newSite(t *testing.T, o Options) *site {
	s := &site{t: t, random: rand.New(rand.NewPCG(1, 2)), rate: 200}
	if o.Backends == nil {
		o.Backends = equalBackends(4)
	}
	o.Logger = slog.New(slog.NewTextHandler(&s.events, nil))
	s.Pool, s.clock = newPool(t, o)
	return s
}

var (
	serverError = &stats.Outcome{Status: 500, Latency: 100 * time.Microsecond}
	refused     = &stats.Outcome{Broken: true}
	starved     = &stats.Outcome{}
)

func taking(d time.Duration) *stats.Outcome { return &stats.Outcome{Status: 200, Latency: d} }

// on makes the named backends answer with o.
func on(o *stats.Outcome, names ...string) func(string) *stats.Outcome {
	return func(name string) *stats.Outcome {
		if len(names) == 0 || slices.Contains(names, name) {
			return o
		}
		return nil
	}
}

// sometimes applies answer to a share of the requests.
func (s *site) sometimes(share float64, answer func(string) *stats.Outcome) func(string) *stats.Outcome {
	return func(name string) *stats.Outcome {
		if s.random.Float64() < share {
			return answer(name)
		}
		return nil
	}
}

// request retries a refused connection twice, as a proxy would.
func (s *site) request(pick *Pick) {
	s.sent++
	key := strconv.Itoa(s.sent)
	if s.key != nil {
		key = s.key(s.sent)
	}
	var token string
	if s.token != nil {
		token = s.token(s.sent)
	}
	s.Resume(pick, []byte(key), []byte(token), s.clock.Now())
	defer pick.Done()
	for range 3 {
		m, ok := pick.Next()
		if !ok {
			return
		}
		o := taking(time.Duration(2e7 * math.Exp(s.random.NormFloat64())))
		if s.answer != nil {
			o = cmp.Or(s.answer(m.Name()), o)
		}
		if o == starved {
			pick.Starved()
		}
		if pick.Ended(*o, s.clock.Now()); o != refused {
			return
		}
		pick.Unsent()
	}
}

// pass lets a second pass.
func (s *site) pass() {
	var pick Pick
	for range s.rate {
		s.request(&pick)
	}
	s.clock.Advance(time.Second)
	s.Tick()
}

// second is pass, and returns the findings as "kind backend".
func (s *site) second() string {
	s.pass()
	return brief(s.Report().Assessment)
}

func brief(a Assessment) string {
	var all []string
	for _, f := range a.Findings {
		all = append(all, strings.TrimSpace(string(f.Kind)+" "+f.Backend))
	}
	return strings.Join(all, ", ")
}

// stays fails unless the findings are these in each of the next seconds. A quick
// run looks less often, as a report is slow under the race detector.
func (s *site) stays(want string, seconds int) {
	s.t.Helper()
	for i := range seconds {
		if quick() && i%20 != 0 && i != seconds-1 {
			s.pass()
		} else if got := s.second(); got != want {
			s.t.Fatalf("after %ds, found %q, want %q: %+v", i+1, got, want, s.Report().Findings)
		}
	}
}

// becomes fails unless the findings are these within some seconds.
func (s *site) becomes(want string, seconds int) {
	s.t.Helper()
	for range seconds {
		if s.second() == want {
			return
		}
	}
	s.t.Fatalf("want %q within %ds, found %+v", want, seconds, s.Report().Findings)
}

func (s *site) wantSummary(kind Kind, has []string, lacks ...string) {
	s.t.Helper()
	findings := s.Report().Findings
	i := slices.IndexFunc(findings, func(f Finding) bool { return f.Kind == kind })
	if i < 0 {
		s.t.Fatalf("no %s in %+v", kind, findings)
	}
	for _, part := range slices.Concat(has, lacks) {
		if want := slices.Contains(has, part); strings.Contains(findings[i].Summary, part) != want {
			s.t.Errorf("want %q to be said: %t, in %q", part, want, findings[i].Summary)
		}
	}
}

// Each fault begins late in a busy window, and lasts past two boundaries.
func TestStatus_FindsAFaultSoonHoldsItAndClears(t *testing.T) {
	for name, c := range map[string]struct {
		begin  func(*site)
		want   string
		status Status
		says   string
	}{
		"all refuse":    {func(s *site) { s.answer = on(refused) }, "pool_down", StatusCritical, "failed with no answer"},
		"all fail":      {func(s *site) { s.answer = on(serverError) }, "pool_down", StatusCritical, "failed with a 5xx"},
		"clients leave": {func(s *site) { s.answer = on(&stats.Outcome{Latency: time.Second}) }, "pool_down", StatusCritical, "no answer"},
		"one fails":     {func(s *site) { s.answer = on(serverError, "b0001") }, "backend_failing b0001", StatusCritical, "b0001 failed 100%"},
		"one refuses":   {func(s *site) { s.answer = on(refused, "b0001") }, "backend_failing b0001", StatusWarning, "b0001 failed 100%"},
		"one fails at times": {
			func(s *site) { s.answer = s.sometimes(0.15, on(serverError, "b0001")) }, "backend_failing b0001", StatusWarning, "broken answer; the best backends fail 0%",
		},
		"most fail": {
			func(s *site) { s.answer = on(serverError, "b0000", "b0001", "b0003") },
			"backend_failing b0000, backend_failing b0001, backend_failing b0003", StatusCritical, "failed 100%",
		},
		"all fail at times": {func(s *site) { s.answer = s.sometimes(0.3, on(serverError)) }, "errors", StatusCritical, "no one backend"},
		"out of ports":      {func(s *site) { s.answer = s.sometimes(0.5, on(starved)) }, "shortage", StatusCritical, "kwise ran out of"},
		"one is slow":       {func(s *site) { s.answer = on(taking(800*time.Millisecond), "b0002") }, "backend_slow b0002", StatusWarning, "b0002 typically takes"},
		"no keys":           {func(s *site) { s.key = func(int) string { return "" } }, "keyless", StatusWarning, "lack the key (header:x-user)"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, Options{Caller: Caller{Keys: []string{"header:x-user"}}})
			s.stays("", 50)
			c.begin(s)
			s.becomes(c.want, 6)
			s.stays(c.want, 80)
			if r := s.Report(); r.Status != c.status || !strings.Contains(r.Findings[0].Summary, c.says) {
				t.Errorf("got %+v, want %s and %q", r.Assessment, c.status, c.says)
			}
			s.key, s.answer = nil, nil
			s.becomes("", 6)
			s.stays("", 60)
			if log := s.events.String(); strings.Count(log, " status=ok") != 1 || strings.Count(log, "status changed") > 4 {
				t.Errorf("the log has\n%s", log)
			}
		})
	}
}

func TestStatus_AQuietPoolIsJudgedOverLonger(t *testing.T) {
	s := newSite(t, Options{})
	s.rate = 2
	s.stays("", 100)
	s.answer = on(serverError, "b0003")
	s.becomes("backend_failing b0003", 20)
	s.stays("backend_failing b0003", 60)

	// Without traffic, a finding outlasts one boundary but not two.
	s.rate = 0
	s.stays("backend_failing b0003", 55)
	s.becomes("", 70)
}

func TestStatus_States(t *testing.T) {
	s := newSite(t, Options{})
	must(t, s.SetDraining("b0000", true))
	s.stays("", 70) // the others' third each is no overload
	s.SetHealthy("b0001", false)
	s.stays("backend_down b0001", 5)
	s.SetHealthy("b0002", false)
	if s.stays("backend_down b0001, backend_down b0002", 5); s.Report().Status != StatusCritical {
		t.Error("losing most of the pool is not critical")
	}
	s.SetHealthy("b0003", false)
	s.stays("pool_down, backend_down b0001, backend_down b0002, backend_down b0003", 2)
	for _, b := range equalBackends(4) {
		s.SetHealthy(b.Name, true)
	}
	must(t, s.SetDraining("b0000", false))
	s.stays("", 130)
	must(t, s.SetBackends(nil))
	s.stays("pool_down", 2)
}

func TestStatus_ABackendThatKeepsBeingEjectedStaysDown(t *testing.T) {
	s := newSite(t, Options{})
	s.answer = on(refused, "b0001")
	for range 8 {
		s.Eject("b0001", 10*time.Second)
		s.stays("backend_down b0001", 13)
	}
	s.answer = nil
	s.becomes("", 2)
	s.stays("", 70)
	if log := s.events.String(); strings.Count(log, "status changed") != 2 {
		t.Errorf("the log has\n%s", log)
	}
}

func TestStatus_AHungBackendIsFoundBeforeAnyTimeout(t *testing.T) {
	s := newSite(t, Options{})
	s.stays("", 3)
	s.rate = 0
	hold := func(name string) []Pick {
		picks := make([]Pick, 4)
		for i, key := range keysAt(s.Pool, name, len(picks)) {
			s.Pick(&picks[i], key, s.clock.Now())
			picks[i].Next()
		}
		return picks
	}
	hung, streams := hold("b0002"), hold("b0000")
	for i := range streams {
		streams[i].Streaming()
	}
	s.stays("", 4)
	s.becomes("backend_slow b0002", 2)
	s.wantSummary(KindBackendSlow, []string{"answered nothing for 5s, and 4 requests are waiting"})
	for i := range hung {
		hung[i].Done()
		streams[i].Done()
	}
	s.becomes("", 1)
	for _, b := range equalBackends(4) {
		hold(b.Name)
	}
	s.becomes("pool_down", 6)
}

func TestStatus_FirstLongPollsAreNoSilence(t *testing.T) {
	s := newSite(t, Options{})
	s.rate = 0
	for _, b := range equalBackends(4) {
		for _, key := range keysAt(s.Pool, b.Name, 4) {
			var pick Pick
			s.Pick(&pick, key, s.clock.Now())
			pick.Next()
		}
	}
	s.stays("", 115)
	s.becomes("pool_down", 10)
}

func TestStatus_AnEjectionIsOverDespiteOrdinaryFailures(t *testing.T) {
	s := newSite(t, Options{SlowStart: -1})
	s.rate, s.answer = 4000, s.sometimes(0.01, on(serverError))
	s.Eject("b0001", 2*time.Second)
	s.stays("backend_down b0001", 1)
	s.becomes("", 3)
}

func TestStatus_OneQuickBackendMakesNoOtherSlow(t *testing.T) {
	s := newSite(t, Options{})
	s.answer = func(name string) *stats.Outcome {
		if name == "b0001" {
			return taking(time.Millisecond)
		}
		return taking(200 * time.Millisecond)
	}
	s.stays("", 5)
}

// No request has its home on the backend that is out, so none is diverted from it.
func TestStatus_ADrainThatDivertsNothingOverloadsNobody(t *testing.T) {
	t.Run("sessions", func(t *testing.T) {
		s := newSite(t, Options{Sticky: true})
		s.token = func(i int) string { return s.state.Load().sessions.tokens[i%3] }
		must(t, s.SetDraining("b0003", true))
		s.stays("", 70)
		merged, err := stats.Merge([]stats.Replica{overTheWire(t, "east", s.Pool)})
		must(t, err)
		if got := brief(AssessFleet(merged, map[string]Opinion{"east": s.Opinion()})); got != "" {
			t.Errorf("in a fleet, found %q", got)
		}
	})
	t.Run("max_imbalance", func(t *testing.T) {
		s := newSite(t, Options{MaxImbalance: 1.05})
		hot := keysAt(s.Pool, "b0000", 2)
		s.key = func(i int) string { return string(hot[i%2]) }
		must(t, s.SetDraining("b0003", true))
		s.stays("", 70)
	})
}

func TestStatus_OneRetryDoesNotExcuseIdleBackends(t *testing.T) {
	s := newSite(t, Options{Backends: equalBackends(8)})
	keys := slices.Concat(keysAt(s.Pool, "b0000", 1), keysAt(s.Pool, "b0001", 1))
	s.key = func(i int) string { return string(keys[i%2]) }
	s.second()
	w := s.Report().Current
	w.Diverted = map[string]uint64{DivertedRetry.String(): 1}
	if got := brief(NewAssessment(s.Opinion().Setup.loadFindings(w, stats.Window{}, nil)...)); !strings.HasPrefix(got, "uneven") {
		t.Errorf("with two of eight backends in use, found %q", got)
	}
}

func TestStatus_SessionsThatFailOnADrainingBackend(t *testing.T) {
	s := newSite(t, Options{Sticky: true})
	s.token = func(i int) string { return s.state.Load().sessions.tokens[i%4] }
	must(t, s.SetDraining("b0003", true))
	s.stays("", 3)
	s.answer = on(serverError, "b0003")
	s.becomes("backend_failing b0003", 6)
	must(t, s.ForceDrain("b0003"))
	s.becomes("", 6)
}

func TestStatus_ATrickleOfRefusalsDoesNotFlap(t *testing.T) {
	s := newSite(t, Options{})
	s.queue.refused.Add(fewFailures)
	for range 10 {
		s.stays("saturated", 2)
		s.queue.refused.Add(1)
	}
	s.becomes("", 7)
}

func TestStatus_Pins(t *testing.T) {
	o := Options{Backends: equalBackends(8), Pins: []Pin{{Key: "vip", Backend: "b0005"}}}
	s := newSite(t, o)
	s.stays("", 61)
	s.key = func(i int) string { return cmp.Or(map[bool]string{true: "vip"}[i%7 < 5], strconv.Itoa(i)) }
	s.becomes("uneven b0005", 3)
	s.stays("uneven b0005", 130)
	s.wantSummary(KindUneven, []string{"b0005 serves", "Pinned keys make 95%"}, "max_", "reseed")

	o.UnevenAbove = 8
	reload(t, s.Pool, o)
	s.stays("", 2)
	o.UnevenAbove = 0
	reload(t, s.Pool, o)
	s.stays("uneven b0005", 2)
	o.Pins, s.key = nil, nil
	reload(t, s.Pool, o)
	s.becomes("", 3)
	s.stays("", 70)
}

func TestStatus_AMendedKeyClearsOneKeyAtOnce(t *testing.T) {
	o := Options{Backends: equalBackends(4), Caller: Caller{Keys: []string{"ip"}}}
	s := newSite(t, o)
	s.key = func(int) string { return "10.0.0.1" }
	home := s.Explain([]byte("10.0.0.1")).Home
	s.stays("one_key "+home+", uneven "+home, 80)
	o.Caller.TrustedProxies, s.key = true, nil
	reload(t, s.Pool, o)
	s.becomes("", 3)
	s.stays("", 70)
}

func TestStatus_ABurstAtABoundaryIsNoFinding(t *testing.T) {
	s := newSite(t, Options{})
	s.stays("", 60)
	s.key = func(int) string { return "one client" }
	s.stays("", 1)
	s.key = nil
	s.stays("", 10)
}

func TestStatus_AdviceKnowsTheSettings(t *testing.T) {
	oneKey := func(int) string { return "10.0.0.1" }
	hotKey := func(i int) string { return strconv.Itoa(i % 2 * i) }
	fewKeys := func(i int) string { return strconv.Itoa(i % 5) }
	for name, c := range map[string]struct {
		o          Options
		key        func(int) string
		kind       Kind
		has, lacks []string
	}{
		"one address":   {Options{Caller: Caller{Keys: []string{"ip"}}}, oneKey, KindOneKey, []string{"list it in trusted_proxies", "session"}, nil},
		"its effect":    {Options{}, oneKey, KindUneven, []string{"one key"}, []string{"max_imbalance"}},
		"wrong proxies": {Options{Caller: Caller{Keys: []string{"ip"}, TrustedProxies: true}}, oneKey, KindOneKey, []string{"missing from trusted_proxies"}, nil},
		"one host":      {Options{Caller: Caller{Keys: []string{"host"}}}, oneKey, KindOneKey, []string{"the key (host)", "caches"}, []string{"trusted_proxies"}},
		"a hot key":     {Options{}, hotKey, KindUneven, []string{"One key makes 50%", "Set max_imbalance", "sessions and caches"}, []string{"reseed"}},
		"sticky":        {Options{Sticky: true}, oneKey, KindOneKey, []string{"empties caches"}, []string{"sessions"}},
		"under a cap":   {Options{MaxLoadFactor: 1.25, Candidates: 8}, fewKeys, KindUneven, []string{"Set max_imbalance"}, []string{"max_load_factor", "candidates"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, c.o)
			s.key, s.rate = c.key, 2000
			s.second()
			s.wantSummary(c.kind, c.has, c.lacks...)
		})
	}
}

func TestStatus_MaxImbalanceMendsHotKeysAndIsNotAdvisedAgain(t *testing.T) {
	o := Options{Backends: equalBackends(4)}
	s := newSite(t, o)
	s.key = func(i int) string { return strconv.Itoa(i % 2 * i) }
	s.second()
	s.wantSummary(KindUneven, []string{"Set max_imbalance", "PURGE"})
	o.MaxImbalance = 1.05
	reload(t, s.Pool, o)
	s.wantSummary(KindUneven, []string{"before max_imbalance changed"})
	s.becomes("", 3)
	s.stays("", 70)
	for limit, want := range map[float64]string{3: "Lower max_imbalance", 1.05: "lower imbalance_burst"} {
		if got := (Setup{UnevenAbove: 1.25, MaxImbalance: limit}).forHotKeys(); !strings.Contains(got, want) {
			t.Errorf("at %v, the advice is %q", limit, got)
		}
	}
}

func TestStatus_Breach(t *testing.T) {
	for onBreach, advice := range map[bool]string{false: "breaks sessions and empties caches; reseed.rollover", true: "A reseed follows"} {
		s := newSite(t, Options{OnBreach: onBreach})
		chosen := keysAt(s.Pool, "b0002", 600)
		s.key = func(i int) string { return string(chosen[i%len(chosen)]) }
		s.stays("breach b0002, uneven b0002", 3)
		s.wantSummary(KindBreach, []string{advice})
		s.Reseed()
		s.wantSummary(KindBreach, []string{"The seed has changed since"}, "kwise reseed")
		s.becomes("", 3)
	}
}

func TestStatus_RaisedFindings(t *testing.T) {
	s := newSite(t, Options{})
	s.Raise(Finding{Kind: "certificate", Summary: "old"})
	s.Raise(Finding{Kind: "certificate", Summary: "new"})
	s.SetHealthy("b0000", false)
	s.stays("backend_down b0000, certificate", 2)
	s.wantSummary("certificate", []string{"new"})
	s.Raise(Finding{Kind: "certificate", Severity: StatusCritical})
	s.stays("certificate, backend_down b0000", 1)
	s.Withdraw("certificate")
	s.stays("backend_down b0000", 1)
}

func TestStatus_SurvivesAClockThatStepsBack(t *testing.T) {
	s := newSite(t, Options{})
	s.answer = on(serverError, "b0000")
	s.stays("backend_failing b0000", 10)
	s.clock.Advance(-time.Hour)
	s.answer = nil
	s.becomes("", 6)
}

// Sizes are spread evenly over the logarithms from 50 to 100,000. One request in
// 500 fails, and latencies span two orders of magnitude.
func TestStatus_AHealthyPoolIsOK(t *testing.T) {
	windows, alarms := trials(2000, 40), 0
	sizes := []int{2, 4, 16, 64}
	for _, k := range sizes {
		s := newSite(t, Options{Backends: risingBackends(k), Every: time.Minute, History: 1})
		s.answer = s.sometimes(0.002, on(serverError))
		for range windows / len(sizes) {
			s.rate = int(25 * math.Pow(2000, s.random.Float64()))
			found := s.second()
			s.clock.Advance(29 * time.Second)
			found += s.second()
			if s.clock.Advance(29 * time.Second); found != "" {
				alarms++
				t.Logf("%d backends, %d requests: %s", k, 2*s.rate, found)
			}
		}
	}
	if t.Logf("%d of %d windows were not ok", alarms, windows); alarms > windows/100 {
		t.Fail()
	}
}

func TestStatus_ASmallExcessIsOKInAnyWindow(t *testing.T) {
	setup := Setup{UnevenAbove: 1.25}
	for mean := uint64(50); mean < 1e12; mean *= 10 {
		for _, repeats := range []float64{1, 1000} {
			var backends []stats.Backend
			for i, load := range []uint64{mean + mean/50, mean - mean/50, mean, mean} {
				backends = append(backends, stats.Backend{Name: fmt.Sprint(i), Share: 0.25, Hashed: load, Served: load})
			}
			w := stats.Evaluate(backends, stats.Moments{F2: 4 * float64(mean) * repeats, FInf: repeats}, stats.Premise{Independence: 8, Risk: 0.01})
			if findings := setup.loadFindings(w, w, nil); len(findings) > 0 {
				t.Errorf("at a mean of %d, found %+v", mean, findings)
			}
		}
	}
}

func TestAssessFleet(t *testing.T) {
	// Each replica sees one client, and together they are even.
	var replicas []stats.Replica
	opinions := map[string]Opinion{}
	for i, name := range []string{"east", "west"} {
		s := newSite(t, Options{Backends: equalBackends(2)})
		key := string(keysAt(s.Pool, fmt.Sprint("b000", i), 1)[0])
		s.key = func(int) string { return key }
		s.Raise(Finding{Kind: "shared", Summary: "Both."})
		s.Raise(Finding{Kind: Kind(name), Severity: []Status{StatusWarning, StatusCritical}[i], Summary: "One."})
		if found := s.second(); !strings.Contains(found, "one_key") {
			t.Fatalf("alone, %s found %q", name, found)
		}
		replicas, opinions[name] = append(replicas, stats.Replica{Name: name, Tallies: s.Tallies()}), s.Opinion()
	}
	merged, err := stats.Merge(replicas)
	must(t, err)
	want := []Finding{
		{Kind: "west", Severity: StatusCritical, Summary: "On replica west: One."},
		{Kind: "shared", Severity: StatusWarning, Summary: "On all 2 replicas, such as east: Both."},
		{Kind: "east", Severity: StatusWarning, Summary: "On replica east: One."},
	}
	if a := AssessFleet(merged, opinions); a.Status != StatusCritical || !slices.Equal(a.Findings, want) {
		t.Errorf("got %+v", a)
	}
	if a := AssessFleet(merged, nil); a.Status != "" {
		t.Errorf("without opinions, got %+v", a)
	}
	merged, err = stats.Merge(replicas[:1])
	must(t, err)
	if got := brief(AssessFleet(merged, opinions)); !strings.Contains(got, "one_key b0000, uneven b0000") {
		t.Errorf("with one replica's traffic, found %q", got)
	}
}
