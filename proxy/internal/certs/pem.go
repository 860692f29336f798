package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"

	"kwise/internal/text"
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

// ReadRoots returns the authorities in a file, and its text.
func ReadRoots(path string) (*x509.CertPool, []byte, error) {
	data, err := readPEM(path)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM(data) {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, data, err
}

// Pair names the files of a chain and its key, which may be the same.
type Pair struct{ CertFile, KeyFile string }

// read also reports whether the chain's file breaks off within a block.
func (p Pair) read() (cert *tls.Certificate, cutShort bool, err error) {
	if p.CertFile == "" || p.KeyFile == "" {
		return nil, false, errors.New("needs both a certificate file and a key file")
	}
	chain, err := readPEM(p.CertFile)
	if err != nil {
		return nil, false, err
	}
	key, err := readPEM(p.KeyFile)
	if err != nil {
		return nil, false, err
	}
	if cert, err = parse(chain, key); err != nil {
		return nil, false, fmt.Errorf("%s with %s: %w", p.CertFile, p.KeyFile, err)
	}
	block, rest := pem.Decode(chain)
	for block != nil {
		block, rest = pem.Decode(rest)
	}
	return cert, bytes.Contains(rest, []byte("-----BEGIN")), nil
}

// readWhole refuses a chain that is cut short, which would lack its issuer.
func (p Pair) readWhole() (*tls.Certificate, error) {
	cert, cutShort, err := p.read()
	if cutShort {
		return nil, fmt.Errorf("%s is cut short", p.CertFile)
	}
	return cert, err
}

// parse returns a certificate with its Leaf.
func parse(chain, key []byte) (*tls.Certificate, error) {
	cert, err := tls.X509KeyPair(chain, key)
	if err == nil && cert.Leaf == nil {
		cert.Leaf, err = x509.ParseCertificate(cert.Certificate[0])
	}
	return &cert, err
}
