package balancer

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"time"
)

// sessions holds the tokens by which a client stays with a backend. It is immutable,
// and empty unless the pool is sticky.
//
// A token is a format, which docs/mathematics.md specifies. It depends on the
// secret, the pool's name and the backend's alone, so it needs no state, and
// checking one is a lookup.
type sessions struct {
	tokens  []string // in the order of the layout
	members map[string]int
}

const tokenBytes = 16

func newSessions(r routing) sessions {
	if !r.settings.Sticky {
		return sessions{}
	}
	s := sessions{members: make(map[string]int, len(r.layout.names))}
	mac := hmac.New(sha256.New, r.settings.derive("sticky", 0, 0, 32))
	for i, name := range r.layout.names {
		mac.Reset()
		mac.Write([]byte(name))
		token := base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:tokenBytes])
		s.tokens, s.members[token] = append(s.tokens, token), i
	}
	return s
}

// session returns the member that a token names, if that keeps its sessions, or −1.
func (s *state) session(token []byte) int {
	if i, ok := s.sessions.members[string(token)]; ok && s.members[i].status.Load().keepsSessions() {
		return i
	}
	return -1
}

// sessionOn is session for a backend's name.
func (s *state) sessionOn(backend string) int {
	if i, ok := slices.BinarySearch(s.layout.names, backend); ok && s.members[i].status.Load().keepsSessions() {
		return i
	}
	return -1
}

func (st *status) keepsSessions() bool {
	return st == nil || !st.down && !st.ejected && !st.forced && !st.removed
}

// Honours reports whether token names a backend of this pool that keeps its
// sessions: one that is not down, ejected or drained by force.
func (p *Pool) Honours(token []byte) bool { return p.state.Load().session(token) >= 0 }

// Resume is Pick for a request that carries a token from Pick.Token. If the pool
// honours that, the request goes first to the token's backend, whatever the seed,
// the pins, the caps, a slow start or a drain say, and is counted as sticky.
func (p *Pool) Resume(pick *Pick, key, token []byte, now time.Time) {
	p.pick(pick, key, token, "", now)
}

// ResumeOn is Resume for a session that the caller keeps itself, such as a connection
// that is logged in to the named backend. The pool need not be sticky.
func (p *Pool) ResumeOn(pick *Pick, key []byte, backend string, now time.Time) {
	p.pick(pick, key, nil, backend, now)
}

// Token returns what brings a later request back to the current backend, on any
// replica and under any seed. It is empty without a backend, or unless the pool is
// sticky. It has 22 characters of the URL-safe base64 alphabet.
func (k *Pick) Token() string {
	if k.member == nil || k.state.sessions.tokens == nil {
		return ""
	}
	return k.state.sessions.tokens[k.held]
}

// resume takes the session's backend, past any limit.
func (k *Pick) resume() *Member {
	if k.capped {
		k.state.members[k.home].capped.Add(1)
	}
	if k.state.allowances != nil {
		k.pool.buckets.exempt(k.state, int(k.home))
	}
	return k.hold(int(k.home))
}

// activity is when a member was last seen to be in use. Sessions leave no other
// trace, so that is all there is to tell that they have ended.
type activity struct {
	at       time.Time
	served   int64
	inFlight bool
}

// idle looks at the member, and returns how long it has had no request. A member
// that is new to this process may have sessions from before, so the time starts at
// the first look. It needs Pool.slow.
func (m *Member) idle(now time.Time) time.Duration {
	last, served, inFlight := &m.activity, m.served(), m.InFlight() > 0
	if last.at.IsZero() || now.Before(last.at) || inFlight || last.inFlight || served != last.served {
		*last = activity{at: now, served: served, inFlight: inFlight}
	}
	return now.Sub(last.at)
}
