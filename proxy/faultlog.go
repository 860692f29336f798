package proxy

import (
	"context"
	"log/slog"
)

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
