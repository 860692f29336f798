//go:build linux

package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"
)

const (
	smallBytes  = 1 << 10
	mediumBytes = 64 << 10
	largeBytes  = 1 << 20
)

// track holds what all measurements share.
type track struct {
	settings
	dir                string // scratch folder
	progress           io.Writer
	contenders         []contender
	nginx, wrk, h2load string       // paths
	client             *http.Client // for checks, never for load
}

// contender is a program that serves HTTP.
type contender struct {
	name string // in tables
	kind string // selects its configuration template and arguments
	path string
}

func newTrack(ctx context.Context, s settings, progress io.Writer) (*track, error) {
	dir, err := os.MkdirTemp("", "kwise-race-")
	if err != nil {
		return nil, err
	}
	t := &track{settings: s, dir: dir, progress: progress}
	if err := t.prepare(ctx); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *track) close() { os.RemoveAll(t.dir) }

func (t *track) prepare(ctx context.Context) (err error) {
	if t.nginx, err = locate("nginx"); err != nil {
		return err
	}
	if t.wrk, err = locate("wrk"); err != nil {
		return err
	}
	if slices.ContainsFunc(workloads, func(w workload) bool { return w.streams > 0 && slices.Contains(t.cases, w.name) }) {
		if t.h2load, err = locate("h2load"); err != nil {
			return err
		}
	}
	for _, kind := range t.proxies {
		if err := t.enter(ctx, kind); err != nil {
			return err
		}
	}
	if err := raiseFileLimit(); err != nil {
		return fmt.Errorf("raising the descriptor limit: %w", err)
	}
	for name, size := range map[string]int{"medium": mediumBytes, "large": largeBytes} {
		if err := os.WriteFile(filepath.Join(t.dir, name), make([]byte, size), 0o600); err != nil {
			return err
		}
	}
	roots, err := writeCertificate(t.pemPath())
	t.client = &http.Client{
		Timeout:   10 * time.Second,
		Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error {
			return http.ErrUseLastResponse
		},
	}
	return err
}

// enter adds the contenders of one kind.
func (t *track) enter(ctx context.Context, kind string) error {
	if kind != "kwise" {
		path, err := locate(kind)
		t.contenders = append(t.contenders, contender{name: kind, kind: kind, path: path})
		return err
	}
	binaries := t.binaries
	if len(binaries) == 0 {
		fmt.Fprintln(t.progress, "building kwise")
		binaries = []string{filepath.Join(t.dir, "kwise")}
		build := exec.CommandContext(ctx, "go", "build", "-o", binaries[0], "kwise")
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("building kwise (run from the checkout, or pass -kwise): %w\n%s", err, out)
		}
	}
	for _, path := range binaries {
		if _, err := exec.LookPath(path); err != nil {
			return err
		}
		c := contender{name: kind, kind: kind, path: path}
		if len(binaries) > 1 {
			c.name = path
		}
		t.contenders = append(t.contenders, c)
	}
	return nil
}

func (t *track) pemPath() string { return filepath.Join(t.dir, "tls.pem") }

// writeCertificate saves a self-signed P-256 certificate for 127.0.0.1 and its
// key in one file, and returns the roots that trust it.
func writeCertificate(path string) (*x509.CertPool, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().AddDate(1, 0, 0),
	}
	template.Subject.CommonName = "kwise race"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	text = append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	return roots, os.WriteFile(path, text, 0o600)
}
