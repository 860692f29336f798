//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// h1Conn is a client's HTTP/1 connection.
type h1Conn struct {
	*client
	raw, conn  net.Conn
	in         *bufio.Reader
	out        *bufio.Writer
	old, close bool // HTTP/1.0; every request says Connection: close
}

func (c *client) newH1Conn(raw, conn net.Conn) *h1Conn {
	return &h1Conn{client: c, raw: raw, conn: conn, in: bufio.NewReader(conn), out: bufio.NewWriterSize(conn, 64<<10)}
}

// http1 makes one connection, and requests on it until it ends.
func (c *client) http1() {
	raw, conn, ok := c.dial("http/1.1")
	if !ok {
		return
	}
	kind := pick(c.r, "h1", "h1", "h1", "h1-pipelined", "h1-pipelined", "h1-close", "h1.0")
	h := c.newH1Conn(raw, conn)
	h.old, h.close = kind == "h1.0", kind == "h1-close"
	for {
		batch := []*exchange{c.s.newExchange(c.label(kind), false, h.old)}
		for kind == "h1-pipelined" && len(batch) < 5 && len(c.turns) > 0 && !batch[len(batch)-1].ends() && c.turn() {
			batch = append(batch, c.s.newExchange(c.label(kind), false, false))
		}
		if !h.exchange(batch) || c.r.IntN(100) == 0 || !c.turn() {
			hangUp(raw, c.r.IntN(2) == 0)
			return
		}
	}
}

// ends reports whether the client does something with its connection that no request can follow.
func (x *exchange) ends() bool { return x.tunnel || x.fault.byClient() }

// exchange writes the batch while it reads the responses, and reports whether the connection can go on.
func (h *h1Conn) exchange(batch []*exchange) (open bool) {
	start, last := time.Now(), batch[len(batch)-1]
	for _, x := range batch {
		x.start = start
		if x != last && last.ends() {
			x.touch("a later request of the pipeline")
		}
	}
	over, goAhead := make(chan struct{}), make(chan *exchange, 4*len(batch))
	var writing sync.WaitGroup
	var writeErr error
	var left atomic.Bool
	leave := func() {
		left.Store(true)
		hangUp(h.raw, last.reset)
	}
	if last.fault == leaveAnyTime {
		defer time.AfterFunc(moment(last.request.rand(9)), leave).Stop()
	}
	writing.Go(func() {
		for _, x := range batch {
			if writeErr = h.send(x, x == last, goAhead, over); errors.Is(writeErr, errLeft) {
				leave()
			}
			if writeErr != nil {
				return
			}
		}
	})

	open = true
	var before *exchange
	for _, x := range batch {
		if !open {
			x.end, x.err = time.Now(), errors.New("the connection had ended")
			x.refused = before.err == nil
			if !x.refused {
				x.touch("an earlier request of the pipeline")
			}
			continue
		}
		calm := h.setAlarm(x, func() { _ = h.raw.Close() })
		open, x.err = h.await(x, goAhead)
		calm()
		x.end, before = time.Now(), x
	}
	if last.tunnel && last.gotStatus == last.status && last.err == nil {
		_ = h.conn.SetWriteDeadline(time.Now().Add(2 * longTimeout))
	} else {
		close(over)
		if !open || last.ends() {
			hangUp(h.raw, last.reset && last.faulty())
		}
	}
	writing.Wait()
	if last.tunnel {
		_ = h.raw.Close() // without a reset, which would cost what has yet to leave
	}
	if last.tunnel && last.err == nil && last.relayed {
		last.err = writeErr
	} else if h.old && errors.Is(before.err, errShort) && writeErr != nil {
		before.err = writeErr // a reset is reported once, and the writer had it
	}
	if left.Load() && last.err != nil && !errors.Is(last.err, errWrong) {
		last.err = errLeft
	}
	return open && !last.ends()
}

func (h *h1Conn) send(x *exchange, flush bool, goAhead chan *exchange, over chan struct{}) error {
	fields, version, body := h.fields(x), "HTTP/1.1", io.Writer(h.out)
	switch {
	case x.tunnel:
		fields.Set("Connection", "Upgrade")
		fields.Set("Upgrade", "soak")
	case h.old:
		version = "HTTP/1.0"
		fields.Set("Connection", "keep-alive")
	case h.close:
		fields.Set("Connection", "close")
	}
	if !x.replayable() {
		body = frame(h.out, fields, x.request)
	}
	fmt.Fprintf(h.out, "%s %s %s\r\nHost: %s\r\n", x.method, x.target(), version, x.host())
	if x.request.slow {
		_ = h.out.Flush()
		time.Sleep(moment(x.request.rand(8)))
	}
	_ = fields.Write(h.out)
	_, _ = h.out.WriteString("\r\n")
	for waits := x.expect || x.tunnel; waits; {
		_ = h.out.Flush()
		select {
		case invited := <-goAhead:
			waits = invited != x
		case <-over:
			return nil
		}
	}
	if x.request.slow || x.request.key%2 == 0 {
		body = flushing{body, h.out}
	}
	upTo, stops := x.stopAt(x.request, leaveInUpload, stallUpload)
	if err := x.request.write(body, 0, upTo); err != nil {
		return err
	}
	if !stops {
		endFrame(h.out, x.request)
	}
	if flush {
		if err := h.out.Flush(); err != nil {
			return err
		}
	}
	if x.fault == leaveInUpload {
		return errLeft
	} else if x.tunnel || x.fault == halfClose {
		closeWrite(h.conn)
	}
	return nil
}

type flushing struct {
	io.Writer
	out *bufio.Writer
}

func (f flushing) Write(p []byte) (int, error) {
	if n, err := f.Writer.Write(p); err != nil {
		return n, err
	}
	return len(p), f.out.Flush()
}

func (h *h1Conn) await(x *exchange, goAhead chan *exchange) (open bool, err error) {
	for {
		resp, err := http.ReadResponse(h.in, &http.Request{Method: x.method})
		switch {
		case err != nil && !broken(err) && h.in.Buffered() > 0:
			return false, fmt.Errorf("%w head: %.200s", errWrong, err.Error())
		case err != nil:
			return false, err
		case resp.StatusCode == http.StatusContinue:
			goAhead <- x
		case resp.StatusCode == http.StatusEarlyHints:
			if id := resp.Header.Get("X-Soak-Id"); id != x.name() {
				return false, fmt.Errorf("%w hints, of request %s", errWrong, id)
			}
		case resp.StatusCode == http.StatusSwitchingProtocols:
			goAhead <- x
			return false, h.receive(x, resp, h.in)
		default:
			err = h.receive(x, resp, resp.Body)
			return err == nil && !resp.Close, err
		}
	}
}
