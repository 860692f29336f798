package proxy

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"

	"kwise/proxy/internal/certs"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

func (l Listener) secure() bool { return len(l.Certificates)+len(l.ACMENames) > 0 }

// serverTLS returns nil for a listener without TLS.
func (l Listener) serverTLS(set *certs.Set) (*tls.Config, *OptionError) {
	if !l.secure() {
		return nil, nil
	}
	var files []*certs.Slot
	for i, pair := range l.Certificates {
		slot, _, err := set.Load(certs.Pair(pair))
		if err != nil {
			return nil, invalid("%v", err).at("Certificates", i)
		}
		files = append(files, slot)
	}
	config := &tls.Config{MinVersion: l.MinTLSVersion, NextProtos: []string{http2.ALPN, http1.ALPN, "http/1.0"}}
	set.Serve(config, files, l.ACMENames)
	return config, nil
}

// clientTLS also returns a digest that changes when a connection made with the
// configuration would.
func (b BackendTLS) clientTLS(set *certs.Set) (*tls.Config, [sha256.Size]byte, *OptionError) {
	config := &tls.Config{ServerName: b.ServerName, MinVersion: tls.VersionTLS12}
	material := fmt.Appendf(nil, "%q", b.ServerName)
	if b.CAFile != "" {
		roots, text, err := certs.ReadRoots(b.CAFile)
		if err != nil {
			return nil, [sha256.Size]byte{}, invalid("%v", err).in("CAFile")
		}
		config.RootCAs, material = roots, append(material, text...)
	}
	if b.Client != (KeyPair{}) {
		slot, cert, err := set.Load(certs.Pair(b.Client))
		if err != nil {
			return nil, [sha256.Size]byte{}, invalid("%v", err).in("Client")
		}
		config.GetClientCertificate = slot.Offer
		material = fmt.Appendf(material, "%q %x", b.Client, cert.Certificate)
	}
	return config, sha256.Sum256(material), nil
}
