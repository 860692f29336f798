package upstream

import (
	"bytes"
	"net/http"

	"kwise/proxy/internal/http1"
)

// LogsIn reports whether the request may log its whole connection in, as NTLM does, so
// that later requests on the connection pass for this client's.
func LogsIn(r *http1.Request) bool {
	for i := range r.Fields {
		if logsIn(&r.Fields[i]) {
			return true
		}
	}
	return false
}

func logsIn(f *http1.Field) bool { return f.Is("authorization") && namesLogin(f.Value) }

// namesLogin reports whether text starts with NTLM, Negotiate or Nego2.
func namesLogin(text []byte) bool {
	scheme := text[:min(len(text), len("ntlm"))]
	return http1.EqualLower(scheme, "ntlm") || http1.EqualLower(scheme, "nego")
}

// Challenge is how far a response has got with logging its connection in.
type Challenge uint8

// The challenges, each further than the last.
const (
	NoChallenge Challenge = iota
	Invited               // a 401 offers NTLM or Negotiate
	Pending               // with a token, whose answer is good on this connection alone
)

// ChallengeOf looks at a final response.
func ChallengeOf(head *http1.Response) (found Challenge) {
	if head.Status != http.StatusUnauthorized {
		return NoChallenge
	}
	for i := range head.Fields {
		if !head.Fields[i].Is("www-authenticate") {
			continue
		}
		for rest := head.Fields[i].Value; len(rest) > 0; {
			var offer []byte
			offer, rest = http1.NextItem(rest, ',')
			switch {
			case !namesLogin(offer):
			case bytes.ContainsAny(offer, " \t"):
				return Pending
			default:
				found = Invited
			}
		}
	}
	return found
}

// Login is an idle HTTP/1.1 connection that is kept for one client. It ends with
// Resume or Close, and its connection never joins the backend's idle ones.
type Login struct {
	conn *http1Conn

	// Challenge is that of the connection's last response.
	Challenge Challenge
}

// Keep takes the place of a.Release(true). It returns nil if the connection cannot
// carry another request, or has neither a challenge nor credentials behind it.
func Keep(a Attempt, last Challenge) *Login {
	c, ok := a.(*http1Conn)
	if !ok {
		a.Release(true)
		return nil
	}
	c.private = true
	if !c.finish() || !c.quiet() || last == NoChallenge && !c.sentCredentials {
		c.discard()
		return nil
	}
	return &Login{c, last}
}

// Backend returns the backend that the connection goes to.
func (l *Login) Backend() *Backend { return l.conn.backend }

// Resume returns an attempt on the connection, or nil if that is of no more use. A
// handshake may outlast the connection's lease, since it could not go on elsewhere.
func (l *Login) Resume() Attempt {
	c := l.conn
	c.Stream.Conn.Nudge()
	if c.usable() || l.Challenge == Pending && c.quiet() {
		c.reuses++
		return c
	}
	l.Close()
	return nil
}

// Close closes the connection.
func (l *Login) Close() { l.conn.discard() }
