package forward

import (
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/memory"
	"kwise/proxy/internal/route"
	"kwise/proxy/internal/sock"
)

// spliceFrom is the size of transfer from which moving bytes inside the kernel
// repays its extra system call.
const spliceFrom = 8 << 10

// kernelShare is counted for each socket of a relay that waits. Linux lets the one that
// is not read take in 128 KiB at first, and the other holds as much unsent. Those need no
// headroom for the garbage collector, as the rest of the budget does, so they count as half.
const kernelShare = 64 << 10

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
	var held memory.Gauge
	defer held.Set(watch.holder, 0)
	sending := func() {
		held.Set(watch.holder, heldWhileSending(dst, src))
		watch.holder.Moved()
	}
	for !end.failed() {
		var piece []byte
		switch piece, end.readErr = src.Next(); {
		case end.readErr != nil:
			_ = dst.Flush()
		case len(piece) > 0:
			if inARow {
				watch.progressed() // an HTTP/2 stream refills while dst takes its time
			}
			if len(piece) >= spliceFrom || moved > 0 || !src.Done() { // a short body is not worth counting
				sending()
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
			held.Set(watch.holder, 0)
			watch.progressed()
			if last >= spliceFrom {
				last, end = splice(dst, src, func() {
					sending()
					watch.progressed()
				})
				held.Set(watch.holder, 0)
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

// heldWhileSending returns the memory that the HTTP/1 ends of a relay take while it waits
// for dst. An HTTP/2 stream counts its own.
func heldWhileSending(dst http1.Sink, src http1.Source) (n int) {
	if u, ok := src.(*upload); ok {
		src = u.Source
	}
	if body, ok := src.(*http1.Body); ok {
		n += body.Held() + kernelShare
	}
	if _, ok := dst.(*http1.Writer); ok {
		n += http1.BufferSize + kernelShare
	}
	return n
}

// splice moves one piece inside the kernel, or nothing if the ends do not allow it. It
// calls waiting before each wait for dst that follows progress.
func splice(dst http1.Sink, src http1.Source, waiting func()) (int, relayEnd) {
	from, isDirect := src.(directBody)
	to, takesDirect := dst.(directSink)
	if !isDirect || !takesDirect || to.Direct() == nil {
		return 0, relayEnd{}
	}
	conn, limit := from.Direct()
	if conn == nil || limit < spliceFrom {
		return 0, relayEnd{}
	}
	n, readErr, writeErr := sock.Splice(to.Direct(), conn, limit, waiting)
	return n, relayEnd{from.Advance(n, readErr), writeErr}
}
