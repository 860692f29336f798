package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"kwise/proxy/internal/http1"
)

// replyTimeout bounds the sending of a response of our own.
const replyTimeout = 5 * time.Second

// sendError answers with x.status. A client is told what was wrong with its
// request, and nothing about the backends.
func (x *exchange) sendError() {
	phrase := http.StatusText(x.status)
	text := fmt.Appendf(nil, "%d %s", x.status, phrase)
	if x.backend == nil && x.fault.reason != internalError {
		text = fmt.Appendf(text, ": %v", x.fault.cause)
	}
	text = append(text, '\n')

	now := time.Now()
	head := http1.Response{Status: x.status, Reason: []byte(phrase), Fields: []http1.Field{
		http1.NewField("Content-Type", "text/plain; charset=utf-8"),
		http1.NewField("X-Content-Type-Options", "nosniff"),
		http1.NewField("Date", now.UTC().Format(http.TimeFormat)),
	}}
	head.Length = int64(len(text))
	if x.route != nil {
		head.Fields = x.route.responseRules.apply(head.Fields)
	}

	x.client.allowWriting(now.Add(replyTimeout))
	out := x.client.respond(&head, !x.req.isHead())
	var err error
	if !x.req.isHead() {
		x.sent, err = head.Length, out.Send(text)
	}
	x.aborted = err != nil || out.End(nil) != nil
}

func (x *exchange) countFault() {
	if x.route == nil {
		x.server.refuse(x.fault, x.origin.text)
		return
	}
	x.route.pool.counters.failures[x.fault.reason].Add(1)
	x.logFault(x.fault, "request failed")
}

// countResponse counts the status and latency, once: a tunnel's at its start.
func (x *exchange) countResponse(now time.Time) {
	if x.route != nil && !x.counted {
		x.counted = true
		x.route.pool.counters.observe(x.peer.serial, x.status, now.Sub(x.start))
	}
}

func (x *exchange) logFault(f fault, message string) {
	attrs := []slog.Attr{slog.String("pool", x.route.Pool), slog.String("client", string(x.origin.text))}
	if x.backend != nil {
		attrs = append(attrs, slog.String("backend", x.backend.Name))
	}
	if x.status != 0 {
		attrs = append(attrs, slog.Int("status", x.status))
	}
	x.route.pool.faultLog.write(x.server.log, f, message, attrs...)
}

// faultLinesPerSecond bounds the log lines for each reason, in each pool.
const faultLinesPerSecond = 5

// faultLog keeps a storm of failures from becoming a storm of log lines.
type faultLog [reasonCount]throttle

// write logs what clients get wrong at debug level, as anybody can cause it.
func (l *faultLog) write(log *slog.Logger, f fault, message string, attrs ...slog.Attr) {
	level := slog.LevelDebug
	if f.reason == internalError || f.reason == badProxyHeader || f.reason >= noBackend {
		level = slog.LevelWarn
	}
	if !log.Enabled(context.Background(), level) {
		return
	}
	suppressed, ok := l[f.reason].admit(faultLinesPerSecond)
	if !ok {
		return
	}
	attrs = append(attrs, slog.String("reason", reasons[f.reason].name), slog.Any("error", f.cause))
	if suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", suppressed))
	}
	log.LogAttrs(context.Background(), level, message, attrs...)
}
