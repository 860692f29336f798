package loadtest

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"
)

// staleAfter is the idle time after which a server may have closed a
// connection in good faith. A request that finds it so is sent on a new one.
// Any other broken connection is an error.
const staleAfter = 500 * time.Millisecond

// The kinds of failure, as Result.Errors names them.
const (
	failConnect   = "connect"
	failTLS       = "tls"
	failTimeout   = "timeout"
	failClosed    = "closed"
	failMalformed = "malformed"
	fail4xx       = "status_4xx"
	fail5xx       = "status_5xx"
	failUnsent    = "unsent"
)

// outcome is how a request ended: with a status, or with a failure.
type outcome struct {
	status    int
	bodyBytes int64
	backend   []byte // valid until the client's next request

	failure string
	err     error
}

// client is one connection to the target, opened again as needed.
type client struct {
	run      *run
	conn     net.Conn // nil while there is none
	release  func()   // closes conn
	lastUsed time.Time
	request  []byte
	response responseReader
}

// dial opens a connection that is closed when ctx ends.
func (c *client) dial(ctx context.Context, deadline time.Time) (failure string, err error) {
	dialer := net.Dialer{Deadline: deadline}
	raw, err := dialer.DialContext(ctx, "tcp", c.run.template.address)
	if err != nil {
		return failConnect, err
	}
	c.run.tally.connected()
	unwatch := context.AfterFunc(ctx, func() { raw.Close() })
	c.conn, c.lastUsed = raw, time.Now()
	c.release = func() { unwatch(); raw.Close() }
	if c.run.tls != nil {
		secured := tls.Client(raw, c.run.tls)
		_ = raw.SetDeadline(deadline) // fails only if closed, as the handshake then does
		if err := secured.Handshake(); err != nil {
			c.close()
			return failTLS, fmt.Errorf("TLS handshake with %s: %w", c.run.template.address, err)
		}
		c.conn = secured
	}
	if c.response.r == nil {
		c.response.r = bufio.NewReaderSize(nil, maxHeadBytes)
	}
	c.response.r.Reset(c.conn)
	return "", nil
}

func (c *client) close() {
	if c.conn != nil {
		c.release()
		c.conn = nil
	}
}

// exchange sends c.request and reads its response.
func (c *client) exchange(ctx context.Context, now time.Time) outcome {
	deadline := now.Add(c.run.Timeout)
	mayBeStale := c.conn != nil && now.Sub(c.lastUsed) > staleAfter
	if c.conn == nil {
		if failure, err := c.dial(ctx, deadline); err != nil {
			return outcome{failure: failure, err: err}
		}
	}
	_ = c.conn.SetDeadline(deadline) // fails only if closed, as the write then does
	_, writeErr := c.conn.Write(c.request)
	if tail := c.run.template.tail; tail != nil && writeErr == nil {
		_, writeErr = c.conn.Write(tail)
	}
	// Read even after a failed write: the server may have refused a body early.
	if _, err := c.response.r.Peek(1); err != nil {
		c.close()
		if mayBeStale && !isTimeout(err) {
			return c.exchange(ctx, now)
		}
		return failed(err)
	}
	size, reusable, err := c.response.read(c.run.Method == http.MethodHead)
	if !reusable || writeErr != nil {
		c.close()
	}
	if err != nil {
		return failed(err)
	}
	header := &c.response.header
	return outcome{status: header.StatusCode(), bodyBytes: size, backend: header.Peek(backendHeader)}
}

func failed(err error) outcome {
	switch {
	case errors.Is(err, errMalformed):
		return outcome{failure: failMalformed, err: err}
	case isTimeout(err):
		return outcome{failure: failTimeout, err: errors.New("no complete reply within the timeout")}
	}
	return outcome{failure: failClosed, err: fmt.Errorf("the connection closed before the reply was complete: %w", err)}
}
