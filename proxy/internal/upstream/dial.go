package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"kwise/proxy/internal/sock"
)

// nextAddressAfter is the head start that each address of a name gets (RFC 8305, 5).
const nextAddressAfter = 250 * time.Millisecond

const maxBacklogPause = 50 * time.Millisecond

// dial connects, and with TLS offers this application protocol.
func (b *Backend) dial(ctx context.Context, protocol string) (sock.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, b.link.ConnectTimeout)
	defer cancel()
	conn, err := b.reach(ctx)
	if err != nil || b.tls == nil {
		return sock.Stream{Conn: conn}, err
	}
	stream, err := b.handshake(ctx, conn, protocol)
	if err != nil {
		_ = conn.Close()
		return sock.Stream{}, fmt.Errorf("TLS handshake with %s: %w", b.Address, err)
	}
	return stream, nil
}

// reach opens a socket to the backend.
func (b *Backend) reach(ctx context.Context) (*sock.Conn, error) {
	if path := SocketPath(b.Address); path != "" {
		return dialUnix(ctx, path)
	}
	if b.host == nil {
		return dialTCP(ctx, b.Address)
	}
	addrs, err := b.host.addrs(ctx)
	if err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(b.Address)
	conn, err := dialAny(ctx, dialOrder(addrs), port)
	if err != nil {
		b.host.doubt()
	}
	return conn, err
}

// dialOrder shuffles sorted addresses, and lets the families take turns, IPv4 first.
func dialOrder(addrs []netip.Addr) []netip.Addr {
	var v4, v6, order []netip.Addr
	for _, i := range rand.Perm(len(addrs)) {
		if addrs[i].Is4() {
			v4 = append(v4, addrs[i])
		} else {
			v6 = append(v6, addrs[i])
		}
	}
	for i := range max(len(v4), len(v6)) {
		for _, family := range [][]netip.Addr{v4, v6} {
			if i < len(family) {
				order = append(order, family[i])
			}
		}
	}
	return order
}

// dialAny returns the first connection to be made, or the first error.
func dialAny(ctx context.Context, addrs []netip.Addr, port string) (*sock.Conn, error) {
	if len(addrs) == 1 {
		return dialTCP(ctx, net.JoinHostPort(addrs[0].String(), port))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		conn *sock.Conn
		err  error
	}
	results, decided := make(chan result), make(chan struct{})
	defer close(decided)
	var first error
	for started, ended := 0, 0; ended < len(addrs); {
		var next <-chan time.Time
		if started < len(addrs) {
			address := net.JoinHostPort(addrs[started].String(), port)
			started, next = started+1, time.After(nextAddressAfter)
			go func() {
				conn, err := dialTCP(ctx, address)
				select {
				case results <- result{conn, err}:
				case <-decided:
					if err == nil {
						_ = conn.Close()
					}
				}
			}()
		}
		select {
		case <-next:
		case r := <-results:
			if r.err == nil {
				return r.conn, nil
			}
			ended, first = ended+1, cmp.Or(first, r.err)
		}
	}
	return nil, first
}

// dialUnix waits for room in a full backlog, which TCP does by itself.
func dialUnix(ctx context.Context, path string) (*sock.Conn, error) {
	for wait := time.Millisecond; ; wait = min(2*wait, maxBacklogPause) {
		conn, err := sock.Dial(ctx, "unix", path)
		if !errors.Is(err, syscall.EAGAIN) {
			return conn, err
		}
		pause(ctx, wait, nil)
	}
}

func dialTCP(ctx context.Context, address string) (*sock.Conn, error) {
	conn, err := sock.Dial(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRNOTAVAIL) && !hasSourceFor(ctx, address) {
		// Without its cause, which would pass for a shortage of ports.
		return nil, fmt.Errorf("dial tcp %s: this host has no address to reach it from", address)
	}
	return conn, err
}

// hasSourceFor tells a host that is out of TCP ports from one that has no address
// of the right family, as when IPv6 is off. Connecting a UDP socket sends nothing.
func hasSourceFor(ctx context.Context, address string) bool {
	udp, err := new(net.Dialer).DialContext(ctx, "udp", address)
	if err == nil {
		_ = udp.Close()
	}
	return !errors.Is(err, syscall.EADDRNOTAVAIL) && !errors.Is(err, syscall.ENETUNREACH)
}
