package proxy

import (
	"slices"

	"kwise/balancer"
)

// Raise adds a finding to the status of every pool, in place of any of its kind
// and backend. It stands, through reloads, until Withdraw. A finding
// about one pool is raised on that pool's balancer.
func (s *Server) Raise(f balancer.Finding) {
	s.control.Lock()
	defer s.control.Unlock()
	s.raised = append(slices.DeleteFunc(s.raised, func(old balancer.Finding) bool { return old.Kind == f.Kind && old.Backend == f.Backend }), f)
	s.raiseIn(s.current.Load())
}

// Withdraw removes the raised findings of a kind, if there are any.
func (s *Server) Withdraw(kind balancer.Kind) {
	s.control.Lock()
	defer s.control.Unlock()
	s.raised = slices.DeleteFunc(s.raised, func(f balancer.Finding) bool { return f.Kind == kind })
	for _, p := range s.current.Load().pools {
		p.Balancer().Withdraw(kind)
	}
}

// raiseIn needs s.control.
func (s *Server) raiseIn(current *snapshot) {
	for _, p := range current.pools {
		for _, f := range s.raised {
			p.Balancer().Raise(f)
		}
	}
}

// caller tells a pool's balancer the settings that its advice depends on.
func (o Options) caller(p Pool) balancer.Caller {
	return balancer.Caller{
		Keys: mapSlice(p.Keys, KeySource.String), TrustedProxies: len(o.TrustedProxies) > 0, Probes: p.Health.Probe != NoProbe,
	}
}
