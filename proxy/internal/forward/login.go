package forward

import (
	"fmt"
	"slices"

	"kwise/balancer"
	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http2"
	"kwise/proxy/internal/upstream"
)

// NTLM and Negotiate log a connection in, not a request. So a backend connection that
// has challenged a client is kept for that client's connection, and closed with it.
//
// A proxy in front may send many users' requests on one connection, even from one
// address. For a proxy, the backend connection is used only to answer the challenge,
// and never once it is logged in.

// maxLogins bounds the backend connections that are kept for one client connection.
const maxLogins = 8

var errLoginOverHTTP2 = fmt.Errorf("NTLM and Negotiate handshakes need HTTP/1.1: %w", http2.UseHTTP1)

// login is a backend connection that a Caller keeps.
type login struct {
	*upstream.Login
	pool   *balancer.Pool // which lasts through reloads
	client string
}

// loginUse is an exchange's part in a login.
type loginUse struct {
	found   *login // for its next attempt
	relayed bool   // the request has come through a proxy
	resumed bool   // the attempt is on a login's connection

	// challenge is that of the final response, whose fields do not outlast its body.
	challenge upstream.Challenge
}

// findLogin looks for a connection that the request is to go on, and returns the name of
// its backend, or "". It needs the fields as they were received.
func (x *Exchange) findLogin() (backend string) {
	x.login.relayed = x.origin.Proxied(&x.Request)
	for _, l := range x.caller.logins {
		if l.pool != x.route.Pool.Balancer() || l.client != string(x.origin.Client) {
			continue
		}
		if x.login.relayed && (l.Challenge != upstream.Pending || !upstream.LogsIn(&x.Request)) {
			return ""
		}
		x.login.found = l
		return l.Backend().Name
	}
	return ""
}

// resumeLogin returns an attempt on the connection that findLogin found, or nil.
func (x *Exchange) resumeLogin() (attempt upstream.Attempt) {
	l := x.login.found
	if l != nil {
		x.caller.take(slices.Index(x.caller.logins, l))
		if l.Backend() == x.backend {
			attempt = l.Resume()
		} else {
			l.Close()
		}
	}
	x.login.found, x.login.resumed = nil, attempt != nil
	return attempt
}

// keepLogin ends a clean attempt if its connection is to be the caller's, and reports
// whether it has.
func (x *Exchange) keepLogin(attempt upstream.Attempt) bool {
	challenge := x.login.challenge
	wanted := challenge != upstream.NoChallenge || x.login.resumed
	if x.login.relayed {
		wanted = challenge == upstream.Pending
	}
	if !wanted || x.Request.Protocol == http2.Version {
		return false
	}
	if kept := upstream.Keep(attempt, challenge); kept != nil {
		x.caller.keep(&login{kept, x.route.Pool.Balancer(), string(x.origin.Client)})
	}
	return true
}

// noteChallenge looks at a final response. If that is one half of a handshake, an HTTP/2
// client is sent back to HTTP/1.1, since its streams could not take turns at the other half.
func (x *Exchange) noteChallenge() fault.Fault {
	x.login.challenge = upstream.ChallengeOf(&x.resp)
	if x.login.challenge != upstream.Pending || x.Request.Protocol != http2.Version || !upstream.LogsIn(&x.Request) {
		return fault.Fault{}
	}
	x.aborted = true
	return fault.BadRequest.Because(errLoginOverHTTP2)
}

// uploadGoesOn reports whether the request's body is to be relayed to its end behind the
// response. IIS challenges before it reads a body, and the handshake needs both connections.
func (x *Exchange) uploadGoesOn() bool {
	return x.login.challenge == upstream.Pending && x.attempt != nil && x.Request.Stream != nil &&
		!x.resp.Close && x.Request.Protocol != http2.Version && !x.backend.MayRefuse(&x.Request)
}

// keep adds a login, in the place of the client's last in that pool, or if need be of
// the one that has been unused for longest.
func (c *Caller) keep(l *login) {
	old := slices.IndexFunc(c.logins, func(kept *login) bool { return kept.pool == l.pool && kept.client == l.client })
	if old < 0 && len(c.logins) == maxLogins {
		old = 0
	}
	if old >= 0 {
		c.take(old).Close()
	}
	c.logins = append(c.logins, l)
	c.descriptors.Charge(0, 1)
}

// take removes a login.
func (c *Caller) take(i int) *login {
	l := c.logins[i]
	c.logins = slices.Delete(c.logins, i, i+1)
	c.descriptors.Charge(0, -1)
	return l
}

func (c *Caller) closeLogins() {
	for len(c.logins) > 0 {
		c.take(0).Close()
	}
}
