//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// head is what the tests read from a request's or a response's head. Under the
// race detector, net/http would cost several times what the proxy does.
type head struct {
	first, second string // the words that start it
	length        int
	id            string
	backend       string
	generation    string
	closing       bool
}

func readHead(in *bufio.Reader) (h head, err error) {
	line, err := in.ReadSlice('\n')
	if err != nil {
		return h, err
	}
	first, rest, _ := bytes.Cut(line, []byte(" "))
	second, _, _ := bytes.Cut(rest, []byte(" "))
	h.first, h.second = string(first), string(second)
	for {
		if line, err = in.ReadSlice('\n'); err != nil || len(line) <= len("\r\n") {
			return h, err
		}
		name, value, _ := bytes.Cut(line[:len(line)-len("\r\n")], []byte(": "))
		switch string(name) {
		case "Content-Length":
			if h.length, err = strconv.Atoi(string(value)); err != nil {
				return h, err
			}
		case "X-Id":
			h.id = string(value)
		case "X-Backend":
			h.backend = string(value)
		case "X-Generation":
			h.generation = string(value)
		case "Connection":
			h.closing = string(value) == "close"
		}
	}
}

// client is one keep-alive connection. It never sends a request twice.
type client struct {
	conn net.Conn
	in   *bufio.Reader
	id   string // of the latest request
}

// reply is how a request ended. Its head is empty if none arrived.
type reply struct {
	head
	status int
	err    error
}

var (
	lastID atomic.Int64

	errMisdelivered = errors.New("the response is another request's")
	errBodyBroken   = errors.New("the body broke off")
)

func dial(address string) (*client, error) {
	conn, err := net.DialTimeout("tcp", address, patience)
	if err != nil {
		return nil, err
	}
	return &client{conn: conn, in: bufio.NewReaderSize(conn, 1024)}, nil
}

// connect returns a client that is closed with the test at the latest.
func (k *instance) connect() *client {
	k.t.Helper()
	c, err := dial(k.proxy)
	must(k.t, err)
	k.t.Cleanup(c.close)
	return c
}

func (c *client) close() { _ = c.conn.Close() }

// send gives the request a new id, which is also the body of a POST. If the
// write fails, so does receive.
func (c *client) send(method, path string, key []byte) {
	c.id = strconv.FormatInt(lastID.Add(1), 10)
	end := "\r\n\r\n"
	if method == http.MethodPost {
		end = "\r\nContent-Length: " + strconv.Itoa(len(c.id)) + end + c.id
	}
	_ = c.conn.SetDeadline(time.Now().Add(patience))
	_, _ = io.WriteString(c.conn, method+" "+path+" HTTP/1.1\r\nHost: e2e.test\r\nX-Id: "+c.id+"\r\nX-Key: "+string(key)+end)
}

// receive succeeds only for a whole 200 with the request's id in head and body.
func (c *client) receive() (r reply) {
	if r.head, r.err = readHead(c.in); r.err != nil {
		return reply{err: fmt.Errorf("no response: %w", r.err)}
	}
	r.status, _ = strconv.Atoi(r.second)
	body := make([]byte, r.length)
	_, err := io.ReadFull(c.in, body)
	switch {
	case r.status != http.StatusOK:
		r.err = fmt.Errorf("status %s: %q", r.second, body)
	case r.id != c.id || err == nil && string(body) != c.id:
		r.err = fmt.Errorf("%w: asked for %s, got %s with body %q", errMisdelivered, c.id, r.id, body)
	case err != nil:
		r.err = fmt.Errorf("%w: %w", errBodyBroken, err)
	}
	return r
}

func (c *client) get(key []byte) reply {
	c.send(http.MethodGet, "/", key)
	return c.receive()
}

// mustReceive returns the name of the backend that answered.
func (c *client) mustReceive(t testing.TB) string {
	t.Helper()
	r := c.receive()
	must(t, r.err)
	return r.backend
}

// ask sends one request on a new connection, and it must succeed.
func (k *instance) ask(key string) reply {
	k.t.Helper()
	c := k.connect()
	defer c.close()
	r := c.get([]byte(key))
	must(k.t, r.err)
	return r
}

const connections = 32

// each calls do for every i below n, from several goroutines that each have a
// client for every member. The first error fails the test.
func (f fleet) each(n int, do func(i int, clients []*client) error) {
	t := f[0].t
	t.Helper()
	var next atomic.Int64
	var workers sync.WaitGroup
	failures := make(chan error, connections)
	for range connections {
		clients := make([]*client, len(f))
		for i, k := range f {
			clients[i] = k.connect()
			defer clients[i].close()
		}
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && len(failures) == 0; i = int(next.Add(1)) - 1 {
				if err := do(i, clients); err != nil {
					failures <- fmt.Errorf("request %d of %d: %w", i, n, err)
				}
			}
		})
	}
	workers.Wait()
	close(failures)
	must(t, <-failures)
}

// replay sends the keys to the members in turn, and returns who answered each.
func (f fleet) replay(keys [][]byte) []string {
	f[0].t.Helper()
	answers := make([]string, len(keys))
	f.each(len(keys), func(i int, clients []*client) error {
		r := clients[i%len(f)].get(keys[i])
		answers[i] = r.backend
		return r.err
	})
	return answers
}

func (k *instance) replay(keys [][]byte) []string {
	k.t.Helper()
	return fleet{k}.replay(keys)
}

func distinctKeys(n int) [][]byte {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = []byte("user-" + strconv.Itoa(i))
	}
	return keys
}

// differences counts the keys that two replays sent to different backends.
func differences(a, b []string) (n int) {
	for i := range a {
		if a[i] != b[i] {
			n++
		}
	}
	return n
}
