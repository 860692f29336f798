package keys

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"kwise/internal/text"
)

// maxPoolNames bounds the names in Summary.Pools.
const maxPoolNames = 1000

// The reasons for which a request is left out. Its line is not odd.
var (
	errOtherPool = errors.New("of another pool")
	errBroadcast = errors.New("a broadcast")
)

var methodCell = source{folded: foldedNames(`method request_method request.method cs-method http_method http.method
	http.request.method req.method httpRequest.requestMethod ClientRequestMethod verb`)}

// leftOut returns why a request is no part of the pool's load, or nil if it is.
func (t *Trace) leftOut(e *entry) error {
	if t.summary.Pool != "" && e.pooled && string(e.pool) != t.summary.Pool {
		return errOtherPool
	}
	if len(t.broadcast) == 0 {
		return nil
	}
	method := e.method
	if method == nil {
		method = e.named(&methodCell).value
	}
	if slices.ContainsFunc(t.broadcast, func(m string) bool { return bytes.EqualFold(method, []byte(m)) }) {
		return errBroadcast
	}
	return nil
}

// skipToPool passes all that comes before the pool's first request in kwise's own
// log, so that the pool's lines choose the field however far down they are.
func (t *Trace) skipToPool() {
	for e := range t.readableLines {
		if len(e.parts[roleURI].value) > 0 {
			break
		}
	}
	if t.summary.Pool == "" || !t.entry.pooled {
		return
	}
	for len(t.peek(1)) > 0 {
		if t.probe(t.read, t.peeked[0]) == nil && t.entry.pooled && t.leftOut(&t.entry) == nil {
			return
		}
		l, _ := t.nextLine()
		err := t.readRequest(l)
		if err == nil {
			err = errNotOwn
		}
		t.count(l.number, nil, err)
	}
}

func (t *Trace) countPool(name []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.summary
	if s.Pools == nil {
		s.Pools = map[string]int64{}
	}
	if _, known := s.Pools[string(name)]; known || len(s.Pools) < maxPoolNames {
		s.Pools[string(name)]++
	}
}

// describePools lists the pools with their requests, the busiest first.
func (s Summary) describePools() string {
	names := slices.Sorted(maps.Keys(s.Pools))
	slices.SortStableFunc(names, func(a, b string) int { return int(s.Pools[b] - s.Pools[a]) })
	for i, name := range names {
		if names[i] = fmt.Sprintf("%d for %.64q", s.Pools[name], name); name == "" {
			names[i] = fmt.Sprintf("%d for no pool", s.Pools[name])
		}
	}
	return text.List(names, 10)
}

func (s Summary) describeLeftOut() string {
	var parts []string
	if s.OtherPools > 0 {
		parts = append(parts, fmt.Sprintf("%d not for this pool", s.OtherPools))
	}
	if s.Broadcasts > 0 {
		parts = append(parts, fmt.Sprintf("%d broadcast", s.Broadcasts))
	}
	return strings.Join(parts, ", ")
}
