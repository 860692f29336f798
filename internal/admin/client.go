package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// The client's limits. A context can only shorten them.
const (
	requestTimeout     = 60 * time.Second
	connectTimeout     = 5 * time.Second
	maxAnswerBytes     = 256 << 20
	maxErrorBytes      = 64 << 10
	maxAnswerHeadBytes = 64 << 10
)

// httpClient uses no proxy and follows no redirect, so that a token or a key goes
// to the address that was named and nowhere else.
var httpClient = &http.Client{
	Timeout:       requestTimeout,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Transport: &http.Transport{
		DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSHandshakeTimeout:    connectTimeout,
		MaxResponseHeaderBytes: maxAnswerHeadBytes,
		// A change that was sent on a stale connection could not be retried.
		DisableKeepAlives: true,
	},
}

// Client talks to one admin server. Its errors name the server's address, and
// wrap a *StatusError if the server answered with one.
type Client struct {
	address, token string
}

// NewClient returns a client for host:port, or for an http or https URL. The
// token may be empty. A bad address is reported by Validate and by every call.
func NewClient(address, token string) *Client {
	return &Client{address: address, token: token}
}

// Address returns the address as it was given.
func (c *Client) Address() string { return c.address }

// Validate checks the address and the token, and sends nothing.
func (c *Client) Validate() error {
	_, err := c.base()
	return err
}

// PoolStats returns the whole report on one pool, or on all if pool is empty.
func (c *Client) PoolStats(ctx context.Context, pool string) (Stats, error) {
	return call[Stats](ctx, c, http.MethodGet, "stats", url.Values{"pool": {pool}})
}

// Explain says where a key goes. The key travels in the body, out of reach of
// whatever logs URLs. Here and below, an empty pool means the only one.
func (c *Client) Explain(ctx context.Context, pool string, key []byte) (Explanation, error) {
	return call[Explanation](ctx, c, http.MethodPost, "explain", url.Values{"pool": {pool}, "key": {string(key)}})
}

// Reseed moves this server alone to its next draw.
func (c *Client) Reseed(ctx context.Context, pool string) (Reseeded, error) {
	return call[Reseeded](ctx, c, http.MethodPost, "reseed", url.Values{"pool": {pool}})
}

// SetDraining takes a backend out, or puts it back. It does not wait.
func (c *Client) SetDraining(ctx context.Context, pool, backend string, on bool) (Drain, error) {
	method := http.MethodDelete
	if on {
		method = http.MethodPost
	}
	return call[Drain](ctx, c, method, "drain", url.Values{"pool": {pool}, "backend": {backend}})
}

// ForceDrain takes a backend out, and ends its sessions. It does not wait.
func (c *Client) ForceDrain(ctx context.Context, pool, backend string) (Drain, error) {
	return call[Drain](ctx, c, http.MethodPost, "drain", url.Values{"pool": {pool}, "backend": {backend}, "force": {"true"}})
}

// DrainStatus reports on a backend, and changes nothing.
func (c *Client) DrainStatus(ctx context.Context, pool, backend string) (Drain, error) {
	return call[Drain](ctx, c, http.MethodGet, "drain", url.Values{"pool": {pool}, "backend": {backend}})
}

// Reload has the server read its config again.
func (c *Client) Reload(ctx context.Context) error {
	_, err := call[status](ctx, c, http.MethodPost, "reload", nil)
	return err
}

// Upgrade has the server start its binary anew, and returns once that serves.
func (c *Client) Upgrade(ctx context.Context) (Upgraded, error) {
	return call[Upgraded](ctx, c, http.MethodPost, "upgrade", nil)
}

func (c *Client) reseedTo(ctx context.Context, pool string, epoch, draw uint64, at time.Time) (Reseeded, error) {
	return call[Reseeded](ctx, c, http.MethodPost, "reseed", url.Values{
		"pool":  {pool},
		"epoch": {strconv.FormatUint(epoch, 10)},
		"draw":  {strconv.FormatUint(draw, 10)},
		"at":    {at.UTC().Format(time.RFC3339Nano)},
	})
}

// answer is what a route returns. Any JSON object would decode into it, so it
// says whether it has what a kwise server always sends.
type answer interface{ genuine() bool }

func (p Process) genuine() bool     { return p.Instance != "" }
func (e Explanation) genuine() bool { return e.Fingerprint != "" }
func (r Reseeded) genuine() bool    { return r.Seed.Fingerprint != "" }
func (d Drain) genuine() bool       { return d.State != "" }
func (s status) genuine() bool      { return s.Status == "reloaded" }
func (u Upgraded) genuine() bool    { return u.PID != 0 }

func call[T answer](ctx context.Context, c *Client, method, route string, parameters url.Values) (T, error) {
	var result T
	req, err := c.newRequest(ctx, method, route, parameters)
	if err != nil {
		return result, err
	}
	body, err := fetch(req)
	if err == nil && (json.Unmarshal(body, &result) != nil || !result.genuine()) {
		err = errNotAdmin
	}
	if err != nil {
		return result, fmt.Errorf("%s: %w", c.address, err)
	}
	return result, nil
}

var errNotAdmin = errors.New("the answer is not a kwise admin server's; is this the admin address?")

func (c *Client) newRequest(ctx context.Context, method, route string, parameters url.Values) (*http.Request, error) {
	base, err := c.base()
	if err != nil {
		return nil, err
	}
	target, body := base.JoinPath(route), ""
	if method == http.MethodPost {
		body = parameters.Encode()
	} else {
		target.RawQuery = parameters.Encode()
	}
	req, err := http.NewRequestWithContext(ctx, method, target.String(), strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != "" {
		req.Header.Set("Content-Type", formType)
	}
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	return req, nil
}

func (c *Client) base() (*url.URL, error) {
	if strings.Contains(c.address, "@") {
		// The address is not repeated, as it may hold a password.
		return nil, fmt.Errorf("an admin address holds no credentials: put the token in %s", TokenVariable)
	}
	full := c.address
	if host, port, err := net.SplitHostPort(full); err == nil && !strings.Contains(full, "/") {
		// What a server prints as its own address is a way to reach it.
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "127.0.0.1"
		}
		full = "http://" + net.JoinHostPort(host, port)
	}
	u, err := url.Parse(full)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.RawQuery != "" {
		return nil, fmt.Errorf("admin address %q is neither host:port nor an http or https URL", c.address)
	}
	return u, checkToken(c.token)
}

// fetch returns the body of a successful answer.
func fetch(req *http.Request) ([]byte, error) {
	resp, err := httpClient.Do(req)
	if err != nil {
		return nil, plainly(err)
	}
	defer resp.Body.Close()

	if resp.StatusCode != http.StatusOK {
		refused := &StatusError{Status: resp.StatusCode}
		if json.NewDecoder(io.LimitReader(resp.Body, maxErrorBytes)).Decode(refused) != nil || refused.Message == "" {
			return nil, fmt.Errorf("status %d: %w", resp.StatusCode, errNotAdmin)
		}
		if refused.Status == http.StatusUnauthorized {
			return nil, fmt.Errorf("%w (it is read from %s or --token-file)", refused, TokenVariable)
		}
		return nil, refused
	}
	if resp.Header.Get("Content-Type") != "application/json" {
		return nil, errNotAdmin
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes+1))
	if len(body) > maxAnswerBytes {
		return nil, fmt.Errorf("the answer is larger than %d MiB; ask for one pool", maxAnswerBytes>>20)
	}
	return body, plainly(err)
}

// plainly rewords a transport's error without the URL that it repeats.
func plainly(err error) error {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return errors.New("no answer in time")
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return fmt.Errorf("%w; is kwise running, with this admin address?", op.Err)
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}
