package front

import (
	"bytes"
	"errors"
	"time"

	"github.com/valyala/fasthttp"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

var errVersion = errors.New("only HTTP/1.0 and HTTP/1.1 are spoken here")

// handle begins the exchange of the request whose head fasthttp has parsed.
func (c *http1Conn) handle(h *fasthttp.RequestHeader) {
	c.setReadDeadline(time.Time{})
	c.newExchange()
	refusal := c.readRequest(h)
	c.wantsClose = !refusal.Failed() && (c.wantsClose || h.ConnectionClose())
	c.served, c.closing = true, c.wantsClose || refusal.Failed()
	c.begin(refusal)
}

// keep copies a part of the head, which fasthttp is about to reuse.
func (x *http1Exchange) keep(part []byte) []byte {
	x.head = append(x.head, part...)
	return x.head[len(x.head)-len(part):]
}

// readRequest fills in x.Request, with the checks that fasthttp leaves out.
func (c *http1Conn) readRequest(h *fasthttp.RequestHeader) fault.Fault {
	x, r := c.x, &c.x.Request
	x.head = x.head[:0]
	r.Method, r.Target, r.Host = x.keep(h.Method()), x.keep(h.RequestURI()), x.keep(h.Host())
	if !h.IsHTTP11() {
		if r.Protocol = http1.Version10; string(h.Protocol()) != http1.Version10 {
			return fault.BadVersion.Because(errVersion)
		}
	}
	var err error
	if r.Fields, err = http1.ParseFields(r.Fields, x.keep(h.RawHeaders())); errors.Is(err, http1.ErrTooManyFields) {
		return fault.HeadTooLarge.Because(err)
	} else if err != nil {
		return fault.BadRequest.Because(err)
	}
	framing, err := http1.ReadFraming(r.Fields, h.IsHTTP11())
	if err != nil {
		return fault.BadRequest.Because(err)
	}
	c.wantsClose = framing.Close

	switch r.Length = framing.Length; {
	case r.Length == 0 || r.Length == http1.UntilClose:
		c.In.Release()
		if framing.Upgrade && h.IsHTTP11() && mayUpgrade(r.Fields) {
			r.Tunnel = &c.Wire
		}
	case r.Length > 0 && r.Length <= int64(len(c.In.Buffered())):
		r.Whole = c.In.Buffered()[:r.Length]
		c.In.Consume(len(r.Whole))
	default:
		c.Body.Reset(&c.In, r.Length)
		r.Stream = &c.Body
	}
	return fault.Fault{}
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
