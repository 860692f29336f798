// Package fault names the reasons why a request can fail, and counts and logs
// them at a bounded rate. It decides nothing: retries and ejections are up to its
// callers.
package fault

import (
	"errors"
	"net/http"
	"syscall"
)

// Reason is why a request did not get its backend's complete response.
type Reason uint8

// The reasons.
const (
	None Reason = iota

	// Before the request has a pool.
	HeadTooLarge
	TargetTooLong
	HeadTimeout
	BadVersion
	BadMethod
	AmbiguousPath
	NoRoute
	BadHandshake
	BadProxyHeader
	BadFrames

	// Before or after.
	BadRequest
	InternalError

	// After.
	Forbidden
	BodyTooLarge
	ClientTimeout
	ClientClosed
	DeadlinePassed
	NoBackend
	BackendsFull
	ConnectFailed
	BackendClosed
	BadResponse
	ResponseTimeout
	ResponseBroken
	BodyTimeout
	BroadcastFailed
	MemoryLimit
	ShutDown

	reasonCount
)

// statusClientClosed is logged and counted, never sent. The number is nginx's.
const statusClientClosed = 499

var reasons = [reasonCount]struct {
	name   string
	status int
}{
	HeadTooLarge:    {"head_too_large", http.StatusRequestHeaderFieldsTooLarge},
	TargetTooLong:   {"target_too_long", http.StatusRequestURITooLong},
	HeadTimeout:     {"head_timeout", http.StatusRequestTimeout},
	BadVersion:      {"bad_version", http.StatusHTTPVersionNotSupported},
	BadMethod:       {"bad_method", http.StatusNotImplemented},
	AmbiguousPath:   {"ambiguous_path", http.StatusBadRequest},
	NoRoute:         {"no_route", http.StatusNotFound},
	BadHandshake:    {"tls_handshake", http.StatusBadRequest},
	BadProxyHeader:  {"proxy_protocol", 0},
	BadFrames:       {"http2_protocol", 0},
	BadRequest:      {"bad_request", http.StatusBadRequest},
	InternalError:   {"internal_error", http.StatusInternalServerError},
	Forbidden:       {"forbidden", http.StatusForbidden},
	BodyTooLarge:    {"body_too_large", http.StatusRequestEntityTooLarge},
	ClientTimeout:   {"client_timeout", http.StatusRequestTimeout},
	ClientClosed:    {"client_closed", statusClientClosed},
	DeadlinePassed:  {"grpc_deadline", http.StatusGatewayTimeout},
	NoBackend:       {"no_backend", http.StatusServiceUnavailable},
	BackendsFull:    {"backends_full", http.StatusServiceUnavailable},
	ConnectFailed:   {"connect_failed", http.StatusBadGateway},
	BackendClosed:   {"backend_closed", http.StatusBadGateway},
	BadResponse:     {"bad_response", http.StatusBadGateway},
	ResponseTimeout: {"response_timeout", http.StatusGatewayTimeout},
	ResponseBroken:  {"response_broken", http.StatusBadGateway},
	BodyTimeout:     {"body_timeout", http.StatusGatewayTimeout},
	BroadcastFailed: {"broadcast_failed", http.StatusBadGateway},
	MemoryLimit:     {"memory_limit", http.StatusServiceUnavailable},
	ShutDown:        {"shutdown", http.StatusServiceUnavailable},
}

// String returns the name in logs and metrics, which is empty for None.
func (r Reason) String() string { return reasons[r].name }

// Status returns the status to answer with if no response has begun.
func (r Reason) Status() int { return reasons[r].status }

// Because returns the fault with this reason and cause.
func (r Reason) Because(cause error) Fault { return Fault{r, cause} }

// Fault is a reason with its particular cause, which never quotes the request.
// The zero Fault is success.
type Fault struct {
	Reason Reason
	Cause  error
}

// Failed reports whether there is a fault.
func (f Fault) Failed() bool { return f.Reason != None }

// Excuse marks a cause that says nothing against the backend's health, usually
// because a client could bring it about at will.
func Excuse(cause error) error { return excused{cause} }

type excused struct{ error }

func (e excused) Unwrap() error { return e.error }

// BlamesBackend reports whether the fault counts towards an ejection.
func (f Fault) BlamesBackend() bool {
	switch f.Reason {
	case ConnectFailed, BackendClosed, BadResponse, ResponseTimeout:
		return !errors.As(f.Cause, new(excused)) && !IsShortage(f.Cause)
	default:
		return false
	}
}

// IsShortage reports whether err says that this machine has run out of
// descriptors, ports or memory, which is no backend's doing.
func IsShortage(err error) bool {
	for _, errno := range []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL} {
		if errors.Is(err, errno) {
			return true
		}
	}
	return false
}
