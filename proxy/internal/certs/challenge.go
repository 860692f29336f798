package certs

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"

	"kwise/internal/disk"
)

// ALPN is the protocol of a handshake that only answers a challenge (RFC 8737).
const ALPN = acmez.ACMETLS1Protocol

// challengePath is where an authority asks over HTTP (RFC 8555, 8.3).
const challengePath = "/.well-known/acme-challenge/"

var errNoChallenge = errors.New("no ACME challenge is open for this name")

// board is the folder in which each name's open challenge is posted. Whichever
// replica the authority reaches can then answer it.
type board string

func (b board) path(name string) string { return filepath.Join(string(b), name+".challenge") }

// Present implements acmez.Solver.
func (b board) Present(_ context.Context, c acme.Challenge) error {
	name := c.Identifier.Value
	if !filepath.IsLocal(name) || filepath.Base(name) != name {
		return fmt.Errorf("the authority set a challenge for %q, which is no name", name)
	}
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return disk.Replace(b.path(name), data, 0o600)
}

// CleanUp implements acmez.Solver.
func (b board) CleanUp(_ context.Context, c acme.Challenge) error {
	return os.Remove(b.path(filepath.Base(c.Identifier.Value)))
}

// challenge returns the open challenge of this kind. m may be nil.
func (m *managed) challenge(kind string) (c acme.Challenge, open bool) {
	if m == nil {
		return c, false
	}
	data, err := readPEM(board(m.issuer.folder).path(m.name))
	return c, err == nil && json.Unmarshal(data, &c) == nil && c.Type == kind
}

func (m *managed) proveByTLS() (*tls.Certificate, error) {
	c, open := m.challenge(acme.ChallengeTypeTLSALPN01)
	if !open {
		return nil, errNoChallenge
	}
	return acmez.TLSALPN01ChallengeCert(c)
}

// Prove returns the answer to an authority's HTTP request, and nil for any other
// request, even on that path: a backend may have certificates of its own to renew.
func (s *Set) Prove(host, target []byte) []byte {
	token, asks := bytes.CutPrefix(target, []byte(challengePath))
	if !asks {
		return nil
	}
	name, _, _ := bytes.Cut(host, []byte(":"))
	c, open := s.managed[canonical(string(name))].challenge(acme.ChallengeTypeHTTP01)
	if !open || c.Token != string(token) {
		return nil
	}
	return []byte(c.KeyAuthorization)
}
