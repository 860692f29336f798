package admin

import (
	"errors"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"kwise/balancer"
	"kwise/internal/text"
	"kwise/proxy"
	"kwise/stats"
)

func (s *Server) stats(r *http.Request) (Stats, *StatusError) {
	pools, refused := s.somePools(r)
	if refused != nil {
		return Stats{}, refused
	}
	keep := math.MaxInt
	if r.Form.Has("history") {
		var err error
		if keep, err = strconv.Atoi(r.Form.Get("history")); err != nil || keep < 0 {
			return Stats{}, refusal(http.StatusBadRequest, "history must be a number of windows, 0 or more")
		}
	}
	reports := make(map[string]balancer.Report, len(pools))
	for _, pool := range pools {
		report := pool.Report()
		report.History = report.History[max(len(report.History)-keep, 0):]
		reports[pool.Name()] = report
	}
	return Stats{Process: s.process(), Pools: reports}, nil
}

func (s *Server) tallies(r *http.Request) (tallies, *StatusError) {
	pools, refused := s.somePools(r)
	if refused != nil {
		return tallies{}, refused
	}
	byPool, opinions := make(map[string][]stats.Tally, len(pools)), make(map[string]balancer.Opinion, len(pools))
	routing := make(map[string]proxy.Routing, len(pools))
	for _, pool := range pools {
		byPool[pool.Name()], opinions[pool.Name()] = pool.Tallies(), pool.Opinion()
		routing[pool.Name()] = s.opts.Proxy.Routing(pool.Name())
	}
	return tallies{Process: s.process(), Pools: byPool, Opinions: opinions, Routing: routing}, nil
}

func (s *Server) explain(r *http.Request) (Explanation, *StatusError) {
	pool, refused := s.onePool(r)
	switch key := r.Form.Get("key"); {
	case refused != nil:
		return Explanation{}, refused
	case key == "":
		return Explanation{}, refusal(http.StatusBadRequest, "the key is empty: a request without a key has no home")
	case len(key) > MaxKeyBytes:
		return Explanation{}, refusal(http.StatusBadRequest, "the key is longer than %d KiB", MaxKeyBytes>>10)
	default:
		return Explanation{Pool: pool.Name(), Explanation: pool.Explain([]byte(key)), Impossible: s.opts.Proxy.WhyNotAKey(pool.Name(), key)}, nil
	}
}

// reseed takes the next draw now, or the draw and the instant that it is given.
func (s *Server) reseed(r *http.Request) (Reseeded, *StatusError) {
	pool, refused := s.onePool(r)
	if refused != nil {
		return Reseeded{}, refused
	}
	if !slices.ContainsFunc([]string{"epoch", "draw", "at"}, r.Form.Has) {
		s.log.Info("reseed requested", "pool", pool.Name(), "client", r.RemoteAddr)
		return Reseeded{Pool: pool.Name(), Seed: pool.Reseed()}, nil
	}

	epoch, badEpoch := strconv.ParseUint(r.Form.Get("epoch"), 10, 64)
	draw, badDraw := strconv.ParseUint(r.Form.Get("draw"), 10, 64)
	if errors.Join(badEpoch, badDraw) != nil {
		return Reseeded{}, refusal(http.StatusBadRequest, "epoch and draw must both be given, as whole numbers")
	}
	var at time.Time
	if r.Form.Has("at") {
		var err error
		if at, err = time.Parse(time.RFC3339, r.Form.Get("at")); err != nil || at.Year() < 1970 {
			return Reseeded{}, refusal(http.StatusBadRequest, "at must be an RFC 3339 time since 1970, such as 2030-01-02T15:04:05Z")
		}
	}
	if err := pool.ReseedTo(epoch, draw, at); err != nil {
		return Reseeded{}, refusal(http.StatusConflict, "%v", err)
	}
	s.log.Info("reseed ordered", "pool", pool.Name(), "epoch", epoch, "draw", draw, "at", r.Form.Get("at"), "client", r.RemoteAddr)
	return Reseeded{Pool: pool.Name(), Seed: pool.Report().Seed}, nil
}

func (s *Server) reload(*http.Request) (status, *StatusError) {
	if s.opts.Reload == nil {
		return status{}, refusal(http.StatusConflict, "this process has no configuration file to reload")
	}
	if err := s.opts.Reload(); err != nil {
		return status{}, refusal(http.StatusUnprocessableEntity, "%v", err)
	}
	return status{"reloaded"}, nil
}

// drain begins a drain on POST, undoes it on DELETE, and always reports on it.
func (s *Server) drain(r *http.Request) (Drain, *StatusError) {
	pool, refused := s.onePool(r)
	if refused != nil {
		return Drain{}, refused
	}
	name, force := r.Form.Get("backend"), r.Form.Get("force") == "true"
	if r.Form.Has("force") && (r.Method != http.MethodPost || !force && r.Form.Get("force") != "false") {
		return Drain{}, refusal(http.StatusBadRequest, "force is true or false, and is for a POST")
	}
	if on := r.Method == http.MethodPost; on || r.Method == http.MethodDelete {
		var err error
		if force {
			err = pool.ForceDrain(name)
		} else {
			err = pool.SetDraining(name, on)
		}
		// The only error is an unknown name, which is refused below.
		if err == nil {
			s.log.Info("drain set", "pool", pool.Name(), "backend", name, "draining", on, "forced", force, "client", r.RemoteAddr)
		}
	}

	drain := Drain{Pool: pool.Name()}
	var names []string
	for _, b := range pool.Report().Backends {
		names = append(names, b.Name)
		if b.State == balancer.StateUp || b.State == balancer.StateSlowStart {
			drain.Available++
		}
		if b.Name == name {
			drain.Backend, drain.State, drain.InFlight = b.Name, b.State, b.InFlight
			drain.KeepsSessions, drain.IdleSeconds = b.KeepsSessions, b.IdleSeconds
		}
	}
	switch {
	case name == "":
		return Drain{}, refusal(http.StatusBadRequest, "no backend is named; pool %q has %s", pool.Name(), list(names))
	case drain.Backend == "":
		return Drain{}, refusal(http.StatusNotFound, "pool %q has no backend named %.100q; it has %s", pool.Name(), name, list(names))
	}
	return drain, nil
}

func (s *Server) process() Process {
	return Process{Version: s.opts.Version, Instance: s.instance, Time: time.Now().UTC()}
}

// somePools returns the pool that a request names, or else all of them.
func (s *Server) somePools(r *http.Request) ([]*balancer.Pool, *StatusError) {
	pools, name := s.opts.Proxy.Pools(), r.Form.Get("pool")
	if name == "" {
		return pools, nil
	}
	names := poolNames(pools)
	if i := slices.Index(names, name); i >= 0 {
		return pools[i : i+1], nil
	}
	return nil, refusal(http.StatusNotFound, "no pool is named %.100q; the pools are %s", name, list(names))
}

// onePool returns the pool that a request names, or else the only one.
func (s *Server) onePool(r *http.Request) (*balancer.Pool, *StatusError) {
	pools, refused := s.somePools(r)
	if refused != nil {
		return nil, refused
	}
	if len(pools) != 1 {
		return nil, whichPool(poolNames(pools))
	}
	return pools[0], nil
}

func whichPool(names []string) *StatusError {
	return refusal(http.StatusBadRequest, "there are several pools, so name one (--pool, or pool= in a request): %s", list(names))
}

func poolNames(pools []*balancer.Pool) []string {
	names := make([]string, len(pools))
	for i, pool := range pools {
		names[i] = pool.Name()
	}
	return names
}

// list joins the first few names, for an error that offers a choice.
func list(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	return text.List(names, 12)
}
