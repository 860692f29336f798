package route

import (
	"bytes"
	"net"
	"net/netip"
	"slices"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var (
	forwardedFor   = []byte("X-Forwarded-For")
	forwardedHost  = []byte("X-Forwarded-Host")
	forwardedHTTP  = http1.NewField("X-Forwarded-Proto", "http")
	forwardedHTTPS = http1.NewField("X-Forwarded-Proto", "https")
)

// Peer is the other end of a client connection, or whom its PROXY header names.
type Peer struct {
	Addr   netip.Addr
	Text   []byte // Addr, printed
	Secure bool   // the connection has TLS
}

// SetAddr ignores an address that is not TCP's.
func (p *Peer) SetAddr(addr net.Addr) {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		p.Addr = plainAddr(tcp.AddrPort().Addr())
		p.Text = p.Addr.AppendTo(nil)
	}
}

// plainAddr gives one client one spelling, so that it is one key.
func plainAddr(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// Trusted lists the peers whose word about a client is believed.
type Trusted []netip.Prefix

// Has reports whether addr is trusted.
func (t Trusted) Has(addr netip.Addr) bool {
	return slices.ContainsFunc(t, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Origin is whom a request is from. It also holds the values computed for that
// request, so one that is reused allocates nothing.
type Origin struct {
	Client []byte // the address, printed

	// The request as it was routed.
	scheme       string
	host, target []byte
	tidy         []byte // the target to send on
	id           []byte // nil until a template needs it

	peer    *Peer
	relayed bool   // the peer is a trusted proxy
	chain   []byte // its X-Forwarded-For lines, joined
	scratch []byte
}

// Reset starts on a request from peer, who is the client until Identify knows better.
func (o *Origin) Reset(peer *Peer) {
	*o = Origin{Client: peer.Text, peer: peer, scratch: o.scratch[:0]}
}

// Identify finds the client behind a peer that is trusted, and the scheme that it used.
func (o *Origin) Identify(r *http1.Request, trusted Trusted) {
	if o.scheme = HTTP; o.peer.Secure {
		o.scheme = HTTPS
	}
	if o.relayed = trusted.Has(o.peer.Addr); !o.relayed {
		return
	}
	from, told := len(o.scratch), false
	for _, f := range r.Fields {
		if f.Kind == http1.ForwardedProto && !told {
			o.scheme, told = forwardedScheme(f.Value, o.scheme), true
		}
		if f.Kind == http1.ForwardedFor && len(f.Value) > 0 {
			if len(o.scratch) > from {
				o.scratch = append(o.scratch, ", "...)
			}
			o.scratch = append(o.scratch, f.Value...)
		}
	}
	o.chain = o.scratch[from:]
	if addr := trusted.clientIn(o.chain); addr.IsValid() {
		from = len(o.scratch)
		o.scratch = addr.AppendTo(o.scratch)
		o.Client = o.scratch[from:]
	}
}

// Proxied reports whether the peer is a trusted proxy, or r's fields show that it is a
// proxy. It comes between Identify and Rewrite.
func (o *Origin) Proxied(r *http1.Request) bool {
	for i := range r.Fields {
		if f := &r.Fields[i]; f.Kind.Forwarding() || f.Is("via") {
			return true
		}
	}
	return o.relayed
}

// forwardedScheme reads the first of a list, which is the hop nearest the client.
func forwardedScheme(list []byte, otherwise string) string {
	switch first, _ := http1.NextItem(list, ','); {
	case http1.EqualLower(first, HTTPS), http1.EqualLower(first, "wss"):
		return HTTPS
	case http1.EqualLower(first, HTTP), http1.EqualLower(first, "ws"):
		return HTTP
	}
	return otherwise
}

// Route returns the index of r's route, after Identify.
func (o *Origin) Route(r *http1.Request, table *Table) (index int, f fault.Fault) {
	o.host, o.target = r.Host, r.Target
	index, o.tidy, f = table.Find(o.scheme, r.Host, r.Target)
	return index, f
}

// clientIn reads an X-Forwarded-For list from the right, up to the first hop
// that is not trusted, since everything before that is the client's own word.
// An entry that is no address ends the search at the hop that wrote it.
func (t Trusted) clientIn(chain []byte) (client netip.Addr) {
	for len(chain) > 0 {
		comma := bytes.LastIndexByte(chain, ',')
		addr := parseHop(http1.TrimSpace(chain[comma+1:]))
		if !addr.IsValid() {
			break
		}
		if client = addr; !t.Has(addr) {
			break
		}
		chain = chain[:max(comma, 0)]
	}
	return client
}

// parseHop reads an address with or without port and brackets.
func parseHop(hop []byte) netip.Addr {
	text := string(hop)
	withPort := bytes.Count(hop, []byte(":")) == 1 || bytes.Contains(hop, []byte("]:"))
	if withPort {
		addrPort, _ := netip.ParseAddrPort(text)
		return plainAddr(addrPort.Addr())
	}
	if len(text) > 2 && text[0] == '[' && text[len(text)-1] == ']' {
		text = text[1 : len(text)-1]
	}
	addr, _ := netip.ParseAddr(text)
	return plainAddr(addr)
}

// appendForwarding adds the peer to X-Forwarded-For, and the scheme and host
// unless a trusted proxy has given them.
func (o *Origin) appendForwarding(fields []http1.Field, host []byte) []http1.Field {
	chain, hasProto, hasHost := o.peer.Text, false, false
	if o.relayed {
		for _, f := range fields {
			hasProto = hasProto || f.Kind == http1.ForwardedProto
			hasHost = hasHost || f.Kind == http1.ForwardedHost
		}
	}
	if len(o.chain) > 0 {
		from := len(o.scratch)
		o.scratch = append(append(append(o.scratch, o.chain...), ", "...), o.peer.Text...)
		chain = o.scratch[from:]
	}
	fields = append(fields, http1.Field{Name: forwardedFor, Value: chain, Kind: http1.ForwardedFor})
	switch {
	case hasProto:
	case o.peer.Secure:
		fields = append(fields, forwardedHTTPS)
	default:
		fields = append(fields, forwardedHTTP)
	}
	if !hasHost && len(host) > 0 {
		fields = append(fields, http1.Field{Name: forwardedHost, Value: host, Kind: http1.ForwardedHost})
	}
	return fields
}
