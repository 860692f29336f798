package broadcast

import (
	"bytes"
	"net/http"
	"slices"
	"sync"

	"kwise/proxy/internal/http1"
)

// Result counts the backends by what became of a broadcast, which is a success if
// none Failed.
type Result struct {
	Done   int
	Failed int // it can serve, and did not do it
	Out    int // it cannot serve, and did not do it

	// Response speaks for all of the backends. It is nil after a failure, unless
	// every one that can serve gave the same status.
	Response *Response
}

// Response is one backend's whole response.
type Response struct {
	Status int
	Fields []http1.Field
	Body   []byte
}

// done takes it as no failure that a cache lacked the object. Most say so with 404,
// and nginx's purge module with 412.
func (d *delivery) done() bool {
	return d.status/100 == 2 || d.status == http.StatusNotFound || d.status == http.StatusPreconditionFailed
}

// out reports whether the backend cannot serve. One that is only draining still has
// its objects, and will serve them again, unless it has been stopped. Requests also
// pass over an address that takes no connection, if its backend has others.
func (d *delivery) out() bool {
	return !d.member.Healthy() || d.unreachable && (!d.member.Available() || d.server.Addr.IsValid())
}

// judge looks at the backends' health only now, since that is when a client may
// next ask them for the object.
func judge(copies []*delivery, responses map[int]*Response) (r Result, failed, out []*delivery) {
	status := 0
	for _, d := range copies {
		switch {
		case d.done():
			if r.Done++; status == 0 || d.status < status {
				status = d.status
			}
		case d.out():
			out = append(out, d)
		default:
			failed = append(failed, d)
		}
	}
	// With no backend available, requests go to those that are out.
	if r.Done+len(failed) == 0 || !slices.ContainsFunc(copies, func(d *delivery) bool { return d.member.Available() }) {
		failed, out = append(failed, out...), nil
	}
	r.Failed, r.Out = len(failed), len(out)
	switch {
	case len(failed) == 0:
		r.Response = responses[status]
	case r.Done == 0 && !slices.ContainsFunc(failed, func(d *delivery) bool { return d.status != failed[0].status }):
		r.Response = responses[failed[0].status]
	}
	return r, failed, out
}

// readResponse copies a response. A body that is too long or breaks off is left out,
// with the fields that describe it: the status alone says what the backend did.
func readResponse(head *http1.Response, body http1.Source) *Response {
	r := &Response{Status: head.Status}
	for _, f := range head.Fields {
		f.Name, f.Value = bytes.Clone(f.Name), bytes.Clone(f.Value)
		r.Fields = append(r.Fields, f)
	}
	for !body.Done() {
		piece, err := body.Next()
		if err == nil && len(piece) == 0 && !body.Done() {
			err = body.Fill()
		}
		if err != nil || len(r.Body)+len(piece) > MaxBody {
			return &Response{Status: r.Status}
		}
		r.Body = append(r.Body, piece...)
	}
	return r
}

// responses keeps the first response with each status.
type responses struct {
	mu       sync.Mutex
	byStatus map[int]*Response
}

func (k *responses) add(r *Response) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.byStatus == nil {
		k.byStatus = map[int]*Response{}
	}
	if k.byStatus[r.Status] == nil {
		k.byStatus[r.Status] = r
	}
}
