package forward

import (
	"log/slog"

	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/upstream"
)

// saveTrailers follows upstream.ErrTrailers. It has the request repeated on a connection of
// its own if that is safe: the backend may have acted on what it has got. Otherwise the
// request ends without its trailers (RFC 9110, 6.5.1).
func (u *upload) saveTrailers(dst http1.Sink, log *slog.Logger) error {
	if u.idempotent && u.keeps() && upstream.Withdraw(dst) {
		return upstream.ErrTrailers
	}
	tally := u.route.Pool.Tally
	tally.trailersDropped.Add(1)
	if suppressed, ok := tally.trailerLines.Admit(1); ok {
		log.Warn("trailers dropped", "pool", u.route.Pool.Name(), "client", string(u.client), "error", upstream.ErrTrailers, "suppressed", suppressed)
	}
	return dst.End(nil)
}
