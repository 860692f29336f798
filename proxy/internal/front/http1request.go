package front

import (
	"bytes"
	"errors"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// handle begins the exchange of a request whose first line has been split.
func (c *http1Conn) handle(method, target, version []byte, head http1.RequestHead) {
	c.setReadDeadline(time.Time{})
	c.newExchange()
	x := c.x
	x.head = x.head[:0]
	x.Request.Method, x.Request.Target, head.Fields = x.keep(method), x.keep(target), x.keep(head.Fields)

	var refusal fault.Fault
	framing, err := head.Parse(&x.Request, version)
	if err != nil {
		refusal = headFault(err)
	} else {
		c.frameBody(framing)
	}
	c.wantsClose = err == nil && framing.Close
	c.served, c.closing = true, err != nil || framing.Close
	c.begin(refusal)
}

// keep copies a part of the head, whose buffer is about to be reused.
func (x *http1Exchange) keep(part []byte) []byte {
	x.head = append(x.head, part...)
	return x.head[len(x.head)-len(part):]
}

func headFault(err error) fault.Fault {
	switch {
	case errors.Is(err, http1.ErrLongTarget):
		return fault.TargetTooLong.Because(err)
	case errors.Is(err, http1.ErrTooLarge), errors.Is(err, http1.ErrTooManyFields):
		return fault.HeadTooLarge.Because(err)
	case errors.Is(err, http1.ErrVersion):
		return fault.BadVersion.Because(err)
	}
	return fault.BadRequest.Because(err)
}

// frameBody tells the request what follows its head.
func (c *http1Conn) frameBody(framing http1.Framing) {
	r := &c.x.Request
	switch {
	case r.Length == 0 || r.Length == http1.UntilClose:
		c.In.Release()
	case r.Length > 0 && r.Length <= int64(len(c.In.Buffered())):
		r.Whole = c.In.Buffered()[:r.Length]
		c.In.Consume(len(r.Whole))
	default:
		c.Body.Reset(&c.In, r.Length)
		r.Stream = &c.Body
	}
	if framing.Upgrade && r.Protocol == http1.Version11 && mayUpgrade(r.Fields) {
		r.Tunnel = &c.Wire
	}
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
