package forward

import (
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
)

// spliceFrom is the size of transfer from which moving bytes inside the kernel
// repays its extra system call.
const spliceFrom = 8 << 10

// directBody and directSink can have their bytes moved between the sockets.
type (
	directBody interface {
		Direct() (*sock.Conn, int64)
		Advance(n int, err error) error
	}
	directSink interface{ Direct() *sock.Conn }
)

// relayEnd says which side, if either, cut a relay short.
type relayEnd struct{ readErr, writeErr error }

func (e relayEnd) failed() bool { return e.readErr != nil || e.writeErr != nil }

// relay passes src on to dst, flushing whenever it would otherwise wait with
// bytes in hand. It ends dst only if src is complete.
func relay(dst http1.Sink, src http1.Source, rules *route.Rules, watch *watchdog) (moved int64, end relayEnd) {
	last := 0       // size of the latest transfer
	inARow := false // a piece has been sent since the last wait for src
	for !end.failed() {
		var piece []byte
		switch piece, end.readErr = src.Next(); {
		case end.readErr != nil:
			_ = dst.Flush()
		case len(piece) > 0:
			if inARow {
				watch.progressed() // an HTTP/2 stream refills while dst takes its time
			}
			last, inARow = len(piece), true
			moved += int64(last)
			end.writeErr = dst.Send(piece)
		case src.Done():
			return moved, relayEnd{writeErr: dst.End(rules.Trailers(src.Trailers()))}
		default:
			inARow = false
			if end.writeErr = dst.Flush(); end.failed() {
				break
			}
			watch.progressed()
			if last >= spliceFrom {
				last, end = splice(dst, src, watch)
				moved += int64(last)
				if last > 0 || end.failed() || src.Done() {
					break
				}
			}
			end.readErr = src.Fill()
			watch.progressed()
		}
	}
	return moved, end
}

// splice moves one piece inside the kernel, or nothing if the ends do not allow it.
func splice(dst http1.Sink, src http1.Source, watch *watchdog) (int, relayEnd) {
	from, isDirect := src.(directBody)
	to, takesDirect := dst.(directSink)
	if !isDirect || !takesDirect || to.Direct() == nil {
		return 0, relayEnd{}
	}
	conn, limit := from.Direct()
	if conn == nil || limit < spliceFrom {
		return 0, relayEnd{}
	}
	n, readErr, writeErr := sock.Splice(to.Direct(), conn, limit, watch.progressed)
	return n, relayEnd{from.Advance(n, readErr), writeErr}
}
