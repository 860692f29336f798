package simulate

import (
	"sort"
	"time"

	"kwise/balancer"
)

// maxReseedWork bounds what scheduled reseeds add to one pass, in requests that take
// as long. It is that of about 2,000 reseeds of one small pool.
const maxReseedWork = 10_000_000

// followReseeds decides whether the replay keeps the pool's schedule of reseeds, and
// notes why if it does not. The options are valid.
func (s *schedule) followReseeds(o Options) {
	own := o.Pools[o.replayed()].Options
	switch {
	case own.Every == 0 && own.Cron == "":
		return
	case s.timing == nil:
		s.notes = append(s.notes, "The schedule of reseeds is not replayed, since the requests have no times.")
		return
	}
	// Every replica closes a window at each reseed, and once a day.
	each := max(o.Replicas, 1) * (5000 + 10*len(own.Backends))
	now := time.Unix(0, s.order[0].at)
	pool, _ := balancer.New(balancer.Options{
		Secret: make([]byte, 16), Every: own.Every, Cron: own.Cron, Window: MaxWindow, History: 1,
		Now: func() time.Time { return now },
	})
	work := 0
	for i := 0; i < len(s.order) && work <= maxReseedWork; work += each {
		now = time.Unix(0, s.order[i].at)
		until := now.Add(MaxWindow)
		if next := pool.Report().Seed.NextReseed; next.After(now) && next.Before(until) {
			until = next
		}
		i = sort.Search(len(s.order), func(i int) bool { return s.order[i].at >= until.UnixNano() })
	}
	if work > maxReseedWork {
		s.notes = append(s.notes, "The schedule of reseeds is not replayed, since too many fall within the traffic. Their extra misses are left out: simulate fewer requests to see them.")
		return
	}
	s.reseedWork = work
}
