package proxy

import (
	"cmp"
	"net/http"
	"net/netip"
	"strings"
	"unicode"

	"kwise/balancer"
	"kwise/proxy/internal/broadcast"
	"kwise/proxy/internal/http1"
)

// Broadcast sends the requests with some methods to every backend of a pool, so that
// a purge reaches each cache that may hold a copy. The client gets a success only if
// every backend that can serve has done it.
//
// The zero Broadcast is on in a pool that spreads keys, by MaxImbalance or
// MaxLoadFactor, and off in any other.
type Broadcast struct {
	// Methods turns it on in any pool. The default is PURGE and BAN.
	Methods []string

	// From turns it on too, and lists the clients that may use those methods. The
	// others get 403. The default is any client.
	From []netip.Prefix

	// Off sends every request to one backend, whatever else is set.
	Off bool
}

const maxBroadcastMethods = 16

func (b Broadcast) check() *OptionError {
	return cmp.Or(
		each("Methods", b.Methods, maxBroadcastMethods, func(method string) *OptionError {
			return cmp.Or(
				require(http1.IsToken([]byte(method)) && unicode.IsLetter(rune(method[0])), "%.80q is not a method such as PURGE", method),
				require(method == strings.ToUpper(method), "methods are case-sensitive: write %.80s", strings.ToUpper(method)),
				require(method != http.MethodConnect, "CONNECT is not supported"),
			)
		}),
		each("From", b.From, maxTrusted, checkNetwork),
	)
}

// BroadcastMethods returns the methods that the pool sends to every backend.
func (p Pool) BroadcastMethods() []string {
	switch b := p.Broadcast; {
	case b.Off:
		return nil
	case len(b.Methods) > 0:
		return b.Methods
	case len(b.From) > 0 || spreadsKeys(p.Balancer):
		return []string{"PURGE", "BAN"}
	}
	return nil
}

func spreadsKeys(o balancer.Options) bool { return o.MaxImbalance != 0 || o.MaxLoadFactor != 0 }

func (p Pool) broadcastRule() broadcast.Rule {
	return broadcast.Rule{Methods: p.BroadcastMethods(), From: mapSlice(p.Broadcast.From, unmapped)}
}
