package proxy

import (
	"errors"
	"net"
	"net/http"
	"strings"
	"syscall"
)

// reason is why a request did not get its backend's complete response.
type reason uint8

const (
	noFault reason = iota

	// Before the request has a pool.
	headTooLarge
	headTimeout
	badVersion
	badMethod
	ambiguousPath
	noRoute
	badHandshake
	badProxyHeader

	// Before or after.
	badRequest
	internalError

	// After.
	bodyTooLarge
	clientTimeout
	clientClosed
	noBackend
	connectFailed
	backendClosed
	badResponse
	responseTimeout
	responseBroken
	bodyTimeout
	shutDown

	reasonCount
)

// statusClientClosed is logged and counted, never sent. The number is nginx's.
const statusClientClosed = 499

// reasons gives each reason's name in logs and metrics, and the status to
// answer with if no response has begun.
var reasons = [reasonCount]struct {
	name   string
	status int
}{
	headTooLarge:    {"head_too_large", http.StatusRequestHeaderFieldsTooLarge},
	headTimeout:     {"head_timeout", http.StatusRequestTimeout},
	badVersion:      {"bad_version", http.StatusHTTPVersionNotSupported},
	badMethod:       {"bad_method", http.StatusNotImplemented},
	ambiguousPath:   {"ambiguous_path", http.StatusBadRequest},
	noRoute:         {"no_route", http.StatusNotFound},
	badHandshake:    {"tls_handshake", 0},
	badProxyHeader:  {"proxy_protocol", 0},
	badRequest:      {"bad_request", http.StatusBadRequest},
	internalError:   {"internal_error", http.StatusInternalServerError},
	bodyTooLarge:    {"body_too_large", http.StatusRequestEntityTooLarge},
	clientTimeout:   {"client_timeout", http.StatusRequestTimeout},
	clientClosed:    {"client_closed", statusClientClosed},
	noBackend:       {"no_backend", http.StatusServiceUnavailable},
	connectFailed:   {"connect_failed", http.StatusBadGateway},
	backendClosed:   {"backend_closed", http.StatusBadGateway},
	badResponse:     {"bad_response", http.StatusBadGateway},
	responseTimeout: {"response_timeout", http.StatusGatewayTimeout},
	responseBroken:  {"response_broken", http.StatusBadGateway},
	bodyTimeout:     {"body_timeout", http.StatusGatewayTimeout},
	shutDown:        {"shutdown", http.StatusServiceUnavailable},
}

// fault is a reason with its particular cause, which never quotes the request.
// The zero fault is success.
type fault struct {
	reason reason
	cause  error
}

func (f fault) failed() bool { return f.reason != noFault }

// excused marks a cause that says nothing against the backend's health, usually
// because a client could bring it about at will.
type excused struct{ error }

func (e excused) Unwrap() error { return e.error }

// blamesBackend reports whether the fault counts towards an ejection.
func (f fault) blamesBackend() bool {
	switch f.reason {
	case connectFailed, backendClosed, badResponse, responseTimeout:
		return !errors.As(f.cause, new(excused)) && !isShortage(f.cause)
	default:
		return false
	}
}

// isShortage reports whether err says that this machine has run out of
// descriptors, ports or memory, which is no backend's doing.
func isShortage(err error) bool {
	lookup, _ := errors.AsType[*net.DNSError](err) // which keeps only its cause's text
	for _, errno := range []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL} {
		if errors.Is(err, errno) || lookup != nil && strings.Contains(lookup.Err, errno.Error()) {
			return true
		}
	}
	return false
}
