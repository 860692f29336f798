package proxy

import (
	"bytes"
	"net"
	"net/netip"
	"slices"

	"kwise/proxy/internal/http1"
)

var (
	forwardedFor   = []byte("X-Forwarded-For")
	forwardedHost  = []byte("X-Forwarded-Host")
	forwardedHTTP  = http1.NewField("X-Forwarded-Proto", "http")
	forwardedHTTPS = http1.NewField("X-Forwarded-Proto", "https")
)

// peer is the other end of a client connection, or whom its PROXY header names.
type peer struct {
	addr   netip.Addr
	text   []byte // addr, printed
	secure bool
	serial uint64 // spreads connections over the stripes of the counters
}

func (p *peer) setAddr(addr net.Addr) {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		p.addr = plainAddr(tcp.AddrPort().Addr())
		p.text = p.addr.AppendTo(nil)
	}
}

// plainAddr gives one client one spelling, so that it is one key.
func plainAddr(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// origin is whom a request is from.
type origin struct {
	text    []byte // the client's address
	relayed bool   // the peer is a trusted proxy
	chain   []byte // its X-Forwarded-For lines, joined
}

func (s *snapshot) trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(s.trusted, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (x *exchange) findOrigin() {
	if x.origin.relayed = x.snapshot.trusts(x.peer.addr); !x.origin.relayed {
		return
	}
	from := len(x.scratch)
	for _, f := range x.req.fields {
		if f.Kind == http1.ForwardedFor && len(f.Value) > 0 {
			if len(x.scratch) > from {
				x.scratch = append(x.scratch, ", "...)
			}
			x.scratch = append(x.scratch, f.Value...)
		}
	}
	x.origin.chain = x.scratch[from:]
	if addr := x.snapshot.clientIn(x.origin.chain); addr.IsValid() {
		from = len(x.scratch)
		x.scratch = addr.AppendTo(x.scratch)
		x.origin.text = x.scratch[from:]
	}
}

// clientIn reads an X-Forwarded-For list from the right, up to the first hop
// that is not trusted, since everything before that is the client's own word.
// An entry that is no address ends the search at the hop that wrote it.
func (s *snapshot) clientIn(chain []byte) (client netip.Addr) {
	for len(chain) > 0 {
		comma := bytes.LastIndexByte(chain, ',')
		addr := parseHop(http1.TrimSpace(chain[comma+1:]))
		if !addr.IsValid() {
			break
		}
		if client = addr; !s.trusts(addr) {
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
func (x *exchange) appendForwarding(fields []http1.Field) []http1.Field {
	chain, hasProto, hasHost := x.peer.text, false, false
	if x.origin.relayed {
		for _, f := range fields {
			hasProto = hasProto || f.Kind == http1.ForwardedProto
			hasHost = hasHost || f.Kind == http1.ForwardedHost
		}
	}
	if len(x.origin.chain) > 0 {
		from := len(x.scratch)
		x.scratch = append(append(append(x.scratch, x.origin.chain...), ", "...), x.peer.text...)
		chain = x.scratch[from:]
	}
	fields = append(fields, http1.Field{Name: forwardedFor, Value: chain, Kind: http1.ForwardedFor})
	switch {
	case hasProto:
	case x.peer.secure:
		fields = append(fields, forwardedHTTPS)
	default:
		fields = append(fields, forwardedHTTP)
	}
	if !hasHost && len(x.req.host) > 0 {
		fields = append(fields, http1.Field{Name: forwardedHost, Value: x.req.host, Kind: http1.ForwardedHost})
	}
	return fields
}
