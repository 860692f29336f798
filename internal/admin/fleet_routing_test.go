package admin

import (
	"strings"
	"testing"
	"time"

	"kwise/balancer"
	"kwise/proxy"
)

func TestFleetNoticesReplicasThatRouteDifferently(t *testing.T) {
	// Every rig has a backend of its own, and replicas share theirs.
	shared := func(s *setup) {
		s.web().Backends[0].Address = "127.0.0.1:1"
		s.resize(3)
	}
	first, second := newRig(t, shared), newRig(t, shared, func(s *setup) { s.web().Balancer.ShowKeys = true })
	for want, change := range map[string]func(*setup){
		"pins":     func(s *setup) { s.web().Balancer.Pins = []balancer.Pin{{Key: "a credential", Backend: "b0"}} },
		"keys":     func(s *setup) { s.web().Keys = []proxy.KeySource{{}} },
		"rollover": func(s *setup) { s.web().Balancer.Rollover = time.Minute },
		"routes":   func(s *setup) { s.proxy.Routes = []proxy.Route{{Pool: "web", PathPrefix: "/a"}} },
	} {
		odd := newRig(t, shared, change)
		report := must(Fleet{odd.client, first.client, second.client}.Stats(t.Context(), ""))
		d := report.Pools["web"].Disagreements
		if len(d) != 1 || d[0].Replica != odd.host || d[0].On != "routing" || !strings.HasSuffix(d[0].Detail, " in "+want) {
			t.Errorf("%s: got %+v", want, d)
		}
	}

	moved := newRig(t, shared, func(s *setup) { s.web().Backends[1].Address = "127.0.0.1:2" })
	for other, findings := range map[*rig]int{second: 0, moved: 1} {
		web := must(Fleet{first.client, other.client}.Stats(t.Context(), "")).Pools["web"]
		if len(web.Replicas) != 2 || len(web.Findings) != findings || findings > 0 && !strings.Contains(web.Findings[0].Summary, "different addresses") {
			t.Errorf("got %v merged, with the findings %+v", web.Replicas, web.Findings)
		}
	}
}
