package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificate is a certificate and its key, in memory and in PEM files that
// last as long as the test.
type Certificate struct {
	TLS               tls.Certificate
	CertFile, KeyFile string
}

// Authority is a certificate authority that only its test trusts.
type Authority struct {
	File  string // the root certificate, as PEM
	Roots *x509.CertPool
	root  tls.Certificate
}

// NewAuthority returns an authority with a new key.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	root := sign(t, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test authority " + rand.Text()},
		NotAfter:              time.Now().Add(24 * time.Hour),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		BasicConstraintsValid: true,
	}, nil)
	roots := x509.NewCertPool()
	roots.AddCert(root.TLS.Leaf)
	return &Authority{File: root.CertFile, Roots: roots, root: root.TLS}
}

// Issue returns a certificate, good for servers and clients, for DNS names and
// IP addresses. The first is also its common name.
func (a *Authority) Issue(t testing.TB, name string, more ...string) Certificate {
	t.Helper()
	return a.issue(t, time.Now().Add(24*time.Hour), append([]string{name}, more...))
}

// IssueExpired is like Issue, but the certificate ran out a minute ago.
func (a *Authority) IssueExpired(t testing.TB, name string) Certificate {
	t.Helper()
	return a.issue(t, time.Now().Add(-time.Minute), []string{name})
}

func (a *Authority) issue(t testing.TB, until time.Time, names []string) Certificate {
	t.Helper()
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: names[0]},
		NotAfter:    until,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return sign(t, template, &a.root)
}

// sign gives template a new key, which signs it if issuer is nil.
func sign(t testing.TB, template *x509.Certificate, issuer *tls.Certificate) Certificate {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("making a certificate: %v", err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore = time.Now().Add(-time.Hour)
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)

	dir := t.TempDir()
	c := Certificate{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	check(os.WriteFile(c.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	check(os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.TLS, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	check(err)
	return c
}
