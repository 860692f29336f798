package route

import (
	"errors"
	"net/http"
	"strconv"

	"kwise/proxy/internal/http1"
)

// SpendHop takes one off the Max-Forwards of an OPTIONS or TRACE request, and
// reports whether it may go on (RFC 9110, 7.6.2). A value that is no number stays.
func SpendHop(r *http1.Request) bool {
	if string(r.Method) != http.MethodOptions && string(r.Method) != http.MethodTrace {
		return true
	}
	for i := range r.Fields {
		f := &r.Fields[i]
		if !f.Is("max-forwards") {
			continue
		}
		switch left, err := strconv.ParseUint(string(f.Value), 10, 31); {
		case errors.Is(err, strconv.ErrSyntax):
		case left == 0:
			return false
		default:
			f.Value = strconv.AppendUint(nil, left-1, 10)
		}
	}
	return true
}
