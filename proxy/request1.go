package proxy

import (
	"bytes"
	"errors"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/http1"
)

var errVersion = errors.New("only HTTP/1.0 and HTTP/1.1 are spoken here")

// handle begins the exchange of the request whose head fasthttp has parsed.
func (c *client1) handle(h *fasthttp.RequestHeader) {
	c.setReadDeadline(time.Time{})
	x := c.newExchange()
	refusal := c.readRequest(h)
	c.wantsClose = !refusal.failed() && (c.wantsClose || h.ConnectionClose())
	c.served, c.closing = true, c.wantsClose || refusal.failed()
	x.begin(refusal)
}

// keep copies a part of the head, which fasthttp is about to reuse.
func (x *exchange) keep(part []byte) []byte {
	x.head = append(x.head, part...)
	return x.head[len(x.head)-len(part):]
}

// readRequest fills in x.req, with the checks that fasthttp leaves out.
func (c *client1) readRequest(h *fasthttp.RequestHeader) fault {
	x, r := c.x, &c.x.req
	x.head = x.head[:0]
	r.method, r.target, r.host = x.keep(h.Method()), x.keep(h.RequestURI()), x.keep(h.Host())
	if !h.IsHTTP11() {
		if r.protocol = http10; string(h.Protocol()) != http10 {
			return fault{badVersion, errVersion}
		}
	}
	var err error
	if r.fields, err = http1.ParseFields(r.fields, x.keep(h.RawHeaders())); errors.Is(err, http1.ErrTooManyFields) {
		return fault{headTooLarge, err}
	} else if err != nil {
		return fault{badRequest, err}
	}
	framing, err := http1.ReadFraming(r.fields, h.IsHTTP11())
	if err != nil {
		return fault{badRequest, err}
	}
	c.wantsClose = framing.Close

	switch r.length = framing.Length; {
	case r.length == 0 || r.length == http1.UntilClose:
		c.in.Release()
		if framing.Upgrade && h.IsHTTP11() && mayUpgrade(r.fields) {
			r.tunnel = &c.wire
		}
	case r.length > 0 && r.length <= int64(len(c.in.Buffered())):
		r.whole = c.in.Buffered()[:r.length]
		c.in.Consume(len(r.whole))
	default:
		c.body.Reset(&c.in, r.length)
		r.stream = &c.body
	}
	return fault{}
}

// mayUpgrade reports whether the fields name a protocol, and none that is HTTP:
// inside such a tunnel, requests would pass no route and no rule.
func mayUpgrade(fields []http1.Field) (named bool) {
	for _, f := range fields {
		if f.Kind != http1.Upgrade {
			continue
		}
		for list := f.Value; len(list) > 0; named = true {
			var protocol []byte
			protocol, list = http1.NextItem(list, ',')
			name, _, _ := bytes.Cut(protocol, []byte("/"))
			for _, refused := range []string{"h2c", "h2", "http", "tls"} {
				if http1.EqualLower(name, refused) {
					return false
				}
			}
		}
	}
	return named
}
