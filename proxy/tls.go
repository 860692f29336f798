package proxy

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"

	"kwise/internal/text"
	"kwise/proxy/internal/http1"
	"kwise/proxy/internal/http2"
)

// maxPEMBytes bounds a certificate, key or CA file.
const maxPEMBytes = 4 << 20

func readPEM(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPEMBytes+1))
	if err == nil && len(data) > maxPEMBytes {
		err = fmt.Errorf("%s is larger than 4 MiB", path)
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(text.NewReader(bytes.NewReader(data)))
}

func (k KeyPair) load() (tls.Certificate, error) {
	if k.CertFile == "" || k.KeyFile == "" {
		return tls.Certificate{}, errors.New("needs both a certificate file and a key file")
	}
	chain, err := readPEM(k.CertFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(k.KeyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	cert, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return cert, fmt.Errorf("%s with %s: %w", k.CertFile, k.KeyFile, err)
	}
	return cert, nil
}

// serverTLS returns nil for a listener without TLS.
func (l Listener) serverTLS() (*tls.Config, *OptionError) {
	if len(l.Certificates) == 0 {
		return nil, nil
	}
	config := &tls.Config{MinVersion: l.MinTLSVersion, NextProtos: []string{http2.ALPN, http1.ALPN, "http/1.0"}}
	for i, pair := range l.Certificates {
		cert, err := pair.load()
		if err != nil {
			return nil, invalid("%v", err).at("Certificates", i)
		}
		config.Certificates = append(config.Certificates, cert)
	}
	return config, nil
}

// clientTLS also returns a digest that changes when a connection made with the
// configuration would.
func (b BackendTLS) clientTLS() (*tls.Config, [sha256.Size]byte, *OptionError) {
	config := &tls.Config{ServerName: b.ServerName, MinVersion: tls.VersionTLS12}
	material := fmt.Appendf(nil, "%q", b.ServerName)
	if b.CAFile != "" {
		roots, err := readPEM(b.CAFile)
		if config.RootCAs = x509.NewCertPool(); err == nil && !config.RootCAs.AppendCertsFromPEM(roots) {
			err = fmt.Errorf("%s holds no PEM certificate", b.CAFile)
		}
		if err != nil {
			return nil, [sha256.Size]byte{}, invalid("%v", err).in("CAFile")
		}
		material = append(material, roots...)
	}
	if b.Client != (KeyPair{}) {
		cert, err := b.Client.load()
		if err != nil {
			return nil, [sha256.Size]byte{}, invalid("%v", err).in("Client")
		}
		config.Certificates = []tls.Certificate{cert}
		material = fmt.Appendf(material, "%x", cert.Certificate)
	}
	return config, sha256.Sum256(material), nil
}
