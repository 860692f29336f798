package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"kwise/proxy/internal/sock"
)

// dial connects, and with TLS offers this application protocol.
func (b *Backend) dial(ctx context.Context, protocol string) (sock.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, b.link.ConnectTimeout)
	defer cancel()
	conn, err := dialTCP(ctx, b.Address)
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

func dialTCP(ctx context.Context, address string) (*sock.Conn, error) {
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRNOTAVAIL) && !hasSourceFor(ctx, address) {
		// Without its cause, which would pass for a shortage of ports.
		return nil, fmt.Errorf("dial tcp %s: this host has no address to reach it from", address)
	}
	if err != nil {
		return nil, err
	}
	return sock.Adopt(tcp.(*net.TCPConn))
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
