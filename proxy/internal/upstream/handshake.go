package upstream

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"kwise/proxy/internal/sock"
)

// In TLS 1.3 a client's handshake ends before the server has judged the client's
// certificate (RFC 8446, 4.4.2.4). The verdict is the server's next record: an
// alert, or else a session ticket or HTTP/2's settings. Waiting for it costs the
// round trip that TLS 1.2 always takes, and keeps a rejected request unsent.
const (
	// verdictGrace, plus the time that the handshake took, is how long that wait
	// lasts. Silence is consent.
	verdictGrace = 250 * time.Millisecond

	recordHeader = 5
	alertLength  = 2 + 1 + 16 // with its content type and tag; tickets and frames are longer
)

// probing marks the context of a probe's connection, which can always spare the wait.
type probing struct{}

func (b *Backend) handshake(ctx context.Context, conn *sock.Conn, protocol string) (sock.Stream, error) {
	config, asked := b.tls.Clone(), false
	config.NextProtos = []string{protocol}
	config.ClientSessionCache = noSessions{}
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		asked = true
		if b.tls.GetClientCertificate != nil {
			return b.tls.GetClientCertificate(request)
		}
		return new(tls.Certificate), nil
	}
	start, stream := time.Now(), sock.Stream{Conn: conn, TLS: tls.Client(conn, config)}
	if err := stream.TLS.HandshakeContext(ctx); err != nil {
		return stream, err
	}
	if !asked || stream.TLS.ConnectionState().Version < tls.VersionTLS13 || b.consentsSilently.Load() && ctx.Value(probing{}) == nil {
		return stream, nil
	}
	deadline := time.Now().Add(verdictGrace + time.Since(start))
	if end, ok := ctx.Deadline(); ok && time.Until(end)/2 < time.Until(deadline) {
		deadline = time.Now().Add(time.Until(end) / 2)
	}
	err := awaitVerdict(stream, deadline)
	silent := sock.DeadlinePassed(err)
	if b.consentsSilently.Store(silent); silent {
		err = nil
	}
	return stream, err
}

// awaitVerdict looks at the length of the next record, and leaves it to be read
// unless it is an alert. Decrypting it could consume the application's bytes.
func awaitVerdict(stream sock.Stream, deadline time.Time) error {
	_ = stream.Conn.SetReadDeadline(deadline)
	defer func() { _ = stream.Conn.SetReadDeadline(time.Time{}) }()
	var header [recordHeader]byte
	n, err := io.ReadFull(stream.Conn, header[:])
	stream.Conn.Unread(header[:n])
	if err == nil && binary.BigEndian.Uint16(header[3:]) <= alertLength {
		_, err = stream.TLS.Read(header[:])
	}
	if err != nil {
		return fmt.Errorf("after asking for a client certificate: %w", err)
	}
	return nil
}

// rejectedLate reports whether err, from a connection's first read, is a verdict
// that the handshake did not wait for. The backend then took no request.
func (b *Backend) rejectedLate(err error) bool {
	// crypto/tls does not export the type of a peer's alert.
	alert, ok := errors.AsType[*net.OpError](err)
	rejected := ok && alert.Op == "remote error" && slices.ContainsFunc(
		[]string{"certificate", "access denied", "handshake failure", "error decrypting message"},
		func(text string) bool { return strings.Contains(alert.Err.Error(), text) })
	if rejected {
		b.consentsSilently.Store(false)
	}
	return rejected
}

// noSessions resumes nothing. Having a cache at all invites the server's tickets.
type noSessions struct{}

func (noSessions) Get(string) (*tls.ClientSessionState, bool) { return nil, false }
func (noSessions) Put(string, *tls.ClientSessionState)        {}
