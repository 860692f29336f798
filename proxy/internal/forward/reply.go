package forward

import (
	"fmt"
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
)

// replyTimeout bounds the sending of a response of our own.
const replyTimeout = 5 * time.Second

// reply is a response of our own.
type reply struct {
	status int
	fields []http1.Field
	body   []byte
	rules  *route.Rules // nil without a route
}

// ownReply returns the answer to a request that is not for a backend, or nil.
func (x *Exchange) ownReply(on *Route) (*reply, fault.Fault) {
	r := &x.Request
	switch {
	case on.Redirect != nil:
		location, f := x.origin.Location(on.Redirect)
		return &reply{on.Redirect.Status, []http1.Field{http1.NewField("Location", string(location))}, nil, &on.ResponseRules}, f
	case route.SpendHop(r):
		return nil, fault.Fault{}
	case string(r.Method) == http.MethodTrace:
		// The other fields are left out, as any may be a credential (RFC 9110, 9.3.8).
		echo := fmt.Appendf(nil, "TRACE %s %s\r\nHost: %s\r\nMax-Forwards: 0\r\n\r\n", r.Target, r.Protocol, r.Host)
		return &reply{http.StatusOK, contentType("message/http"), echo, &on.ResponseRules}, fault.Fault{}
	}
	return &reply{status: http.StatusOK, rules: &on.ResponseRules}, fault.Fault{}
}

func contentType(name string) []http1.Field {
	return []http1.Field{http1.NewField("Content-Type", name), http1.NewField("X-Content-Type-Options", "nosniff")}
}

// errorText tells a client what was wrong with its request, and nothing about the backends.
func (x *Exchange) errorText() []byte {
	status := x.fault.Reason.Status()
	text := fmt.Appendf(nil, "%d %s", status, http.StatusText(status))
	if x.backend == nil && x.fault.Reason != fault.InternalError {
		text = fmt.Appendf(text, ": %v", x.fault.Cause)
	}
	return text
}

// errorReply returns our own answer to x.fault.
func (x *Exchange) errorReply() *reply {
	answer := &reply{status: x.fault.Reason.Status(), fields: contentType("text/plain; charset=utf-8"), body: append(x.errorText(), '\n')}
	if x.route != nil {
		answer.rules = &x.route.ResponseRules
	}
	return answer
}

// failureStatus returns the status of sendError. A broadcast that failed has made its
// own reply.
func (x *Exchange) failureStatus() int {
	if x.fault.Reason == fault.BroadcastFailed {
		return x.reply.status
	}
	return x.fault.Reason.Status()
}

func (x *Exchange) sendError() {
	if x.fault.Reason != fault.BroadcastFailed {
		x.reply = x.errorReply()
	}
	x.sendReply(x.reply)
}

func (x *Exchange) sendReply(answer *reply) {
	now := time.Now()
	head := http1.Response{Status: answer.status, Reason: []byte(http.StatusText(answer.status))}
	head.Fields = answer.fields
	head.Fields = append(head.Fields, http1.NewField("Date", now.UTC().Format(http.TimeFormat)))
	if answer.rules != nil {
		head.Fields = answer.rules.Apply(head.Fields, &x.origin)
	}
	x.status, head.Length = answer.status, int64(len(answer.body))

	x.client.AllowWriting(now.Add(replyTimeout))
	length, hasBody := head.Frame(&x.Request)
	out := x.client.Respond(&head, hasBody)
	var err error
	if length > 0 {
		x.sent, err = length, out.Send(answer.body)
	}
	x.aborted = err != nil || out.End(nil) != nil
}
