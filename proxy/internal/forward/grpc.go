package forward

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"kwise/proxy/internal/fault"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// The gRPC status codes that our own failures become.
const (
	grpcDeadlineExceeded  = 4
	grpcResourceExhausted = 8
	grpcUnimplemented     = 12
	grpcInternal          = 13
	grpcUnavailable       = 14
)

// isGRPC reports whether r is a gRPC call. gRPC-Web is plain HTTP to a proxy.
func isGRPC(r *http1.Request) bool {
	if r.Protocol != http2.Version {
		return false
	}
	const name = "application/grpc"
	kind := r.Field("content-type")
	return len(kind) >= len(name) && http1.EqualLower(kind[:len(name)], name) &&
		(len(kind) == len(name) || kind[len(name)] == '+' || kind[len(name)] == ';')
}

// followDeadline makes a call's grpc-timeout the end of its exchange. The caller
// has said how long it will wait, so a silence may last that long, up to a tunnel's.
func (x *Exchange) followDeadline() {
	if timeout, ok := parseGRPCTimeout(x.Request.Field("grpc-timeout")); ok {
		x.watch.endAt(x.start.Add(timeout))
		silence := min(timeout, x.timeouts.Tunnel)
		x.timeouts.Response, x.timeouts.Body = max(x.timeouts.Response, silence), max(x.timeouts.Body, silence)
	}
}

// parseGRPCTimeout reads up to eight digits and a unit.
func parseGRPCTimeout(value []byte) (time.Duration, bool) {
	if len(value) < 2 || len(value) > 9 {
		return 0, false
	}
	var n, unit time.Duration
	for _, c := range value[:len(value)-1] {
		if c-'0' > 9 {
			return 0, false
		}
		n = 10*n + time.Duration(c-'0')
	}
	switch value[len(value)-1] {
	case 'H':
		unit = time.Hour
	case 'M':
		unit = time.Minute
	case 'S':
		unit = time.Second
	case 'm':
		unit = time.Millisecond
	case 'u':
		unit = time.Microsecond
	case 'n':
		unit = time.Nanosecond
	default:
		return 0, false
	}
	const century = 100 * 365 * 24 * time.Hour
	return min(n, century/unit) * unit, true
}

// failCall ends a gRPC call with the status of x.fault: in trailers if the response
// has begun, and otherwise in a head that is all of it. It reports false where the
// stream is to be reset instead, as when the backend has reset its own.
func (x *Exchange) failCall() bool {
	reset, passed := errors.AsType[http2.Reset](x.fault.Cause)
	if x.fault.Reason == fault.ClientClosed || passed && reset != 0 {
		return false
	}
	status := []http1.Field{
		http1.NewField("Grpc-Status", strconv.Itoa(grpcCode(x.fault.Reason))),
		http1.NewField("Grpc-Message", grpcMessage(x.errorText())),
	}
	x.client.AllowWriting(time.Now().Add(replyTimeout))
	if x.out != nil {
		return x.out.End(status) == nil
	}
	head := http1.Response{Status: http.StatusOK, Fields: append([]http1.Field{http1.NewField("Content-Type", "application/grpc")}, status...)}
	if head.Length = http1.Unknown; x.route != nil {
		head.Fields = x.route.ResponseRules.Apply(head.Fields, &x.origin)
	}
	return x.client.Respond(&head, false).End(nil) == nil
}

func grpcCode(reason fault.Reason) int {
	switch reason.Status() {
	case http.StatusGatewayTimeout, http.StatusRequestTimeout:
		return grpcDeadlineExceeded // the call may have had its effect, so it must not look retryable
	case http.StatusRequestEntityTooLarge, http.StatusRequestHeaderFieldsTooLarge, http.StatusRequestURITooLong:
		return grpcResourceExhausted
	case http.StatusNotFound, http.StatusNotImplemented:
		return grpcUnimplemented
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return grpcUnavailable
	}
	return grpcInternal
}

// grpcMessage applies the field's percent-encoding.
func grpcMessage(text []byte) string {
	message := []byte("kwise: ")
	for _, c := range text {
		if c < ' ' || c > '~' || c == '%' {
			message = fmt.Appendf(message, "%%%02X", c)
		} else {
			message = append(message, c)
		}
	}
	return string(message)
}
