package upstream

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"time"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/sock"
)

// lease says how long a connection, of either protocol, may be given new requests.
type lease struct {
	ends time.Time  // zero without a maximum age
	peer netip.Addr // valid if the backend is reached by name
}

// newLease is for a connection that b has just dialled. Up to a tenth of the
// maximum age is taken off, so that connections made together do not end together.
func (b *Backend) newLease(conn *sock.Conn) (l lease) {
	if age := b.link.MaxAge; age > 0 {
		l.ends = time.Now().Add(age - rand.N(age/10+1))
	}
	if b.host != nil {
		peer, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
		l.peer = peer.Addr().Unmap()
	}
	return l
}

// lapsed reports whether a connection is too old, or goes to an address that the
// backend's name no longer has. It is then to be closed once its requests are done.
func (b *Backend) lapsed(l *lease) bool {
	return passed(l.ends) || b.host != nil && !b.host.has(l.peer)
}

func passed(t time.Time) bool { return !t.IsZero() && time.Until(t) <= 0 }

// keepAliveMargin allows for a response's way here, and a request's way back.
const keepAliveMargin = time.Second

// idleAllowance returns how long a connection can safely stay idle, if a response
// says when its backend will close it: "Keep-Alive: timeout=5" (RFC 2068, 19.7.1.1).
func idleAllowance(fields []http1.Field) (d time.Duration, ok bool) {
	for i := range fields {
		if fields[i].Kind != http1.Hop || !fields[i].Is("keep-alive") {
			continue
		}
		for rest := fields[i].Value; len(rest) > 0; {
			var parameter []byte
			parameter, rest = http1.NextItem(rest, ',')
			name, value, _ := bytes.Cut(parameter, []byte("="))
			if !http1.EqualLower(bytes.TrimSpace(name), "timeout") {
				continue
			}
			if seconds, err := strconv.ParseUint(string(bytes.Trim(value, " \t\"")), 10, 31); err == nil {
				timeout := time.Duration(seconds) * time.Second
				return timeout - min(keepAliveMargin, timeout/2), true
			}
		}
	}
	return 0, false
}
