package forward

import (
	"fmt"
	"net/http"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
)

// replyTimeout bounds the sending of a response of our own.
const replyTimeout = 5 * time.Second

// sendError answers with x.status. A client is told what was wrong with its
// request, and nothing about the backends.
func (x *Exchange) sendError() {
	phrase := http.StatusText(x.status)
	text := fmt.Appendf(nil, "%d %s", x.status, phrase)
	if x.backend == nil && x.fault.Reason != fault.InternalError {
		text = fmt.Appendf(text, ": %v", x.fault.Cause)
	}
	text = append(text, '\n')

	now := time.Now()
	head := http1.Response{Status: x.status, Reason: []byte(phrase), Fields: []http1.Field{
		http1.NewField("Content-Type", "text/plain; charset=utf-8"),
		http1.NewField("X-Content-Type-Options", "nosniff"),
		http1.NewField("Date", now.UTC().Format(http.TimeFormat)),
	}}
	head.Length = int64(len(text))
	if x.route != nil {
		head.Fields = x.route.ResponseRules.Apply(head.Fields)
	}

	x.client.AllowWriting(now.Add(replyTimeout))
	out := x.client.Respond(&head, !x.Request.IsHead())
	var err error
	if !x.Request.IsHead() {
		x.sent, err = head.Length, out.Send(text)
	}
	x.aborted = err != nil || out.End(nil) != nil
}
