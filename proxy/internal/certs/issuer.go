package certs

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"

	"kwise/internal/disk"
)

const (
	maxOrders      = 4 // at a time
	requestTimeout = 30 * time.Second
	maxAnswerBytes = 1 << 20
)

// Authority says where certificates come from, and where they are kept. Package
// proxy documents the fields.
type Authority struct {
	Directory, Email, CAFile, Storage string

	// HTTP says that a listener without TLS can answer challenges.
	HTTP bool
}

// issuer talks to one authority. It lasts through reloads that leave that alone.
type issuer struct {
	Authority
	roots  []byte
	folder string // a test authority's certificates must not be taken for a real one's
	client *acmez.Client
	orders chan struct{}

	ctx   context.Context
	close context.CancelFunc
}

// Manage adds names whose certificates come from an authority, and reads those
// that are stored. Its only error is about the CAFile.
func (s *Set) Manage(a Authority, names []string) (err error) {
	var pool *x509.CertPool
	var roots []byte
	if a.CAFile != "" {
		if pool, roots, err = ReadRoots(a.CAFile); err != nil {
			return err
		}
	}
	if s.issuer = s.before.issuer; s.issuer == nil || s.issuer.Authority != a || !bytes.Equal(s.issuer.roots, roots) {
		s.issuer = newIssuer(a, pool, roots)
	}
	for _, name := range names {
		name = canonical(name)
		m := s.before.managed[name]
		if m == nil || m.issuer != s.issuer {
			m = newManaged(s.issuer, name)
		}
		s.managed[name] = m
	}
	return nil
}

// Folder returns the folder inside Storage that holds this authority's files.
func (a Authority) Folder() string {
	var host string
	if u, err := url.Parse(a.Directory); err == nil {
		host = strings.ReplaceAll(u.Hostname(), ":", "-")
	}
	digest := sha256.Sum256([]byte(a.Directory))
	return filepath.Join(a.Storage, fmt.Sprintf("%s-%x", host, digest[:4]))
}

func newIssuer(a Authority, pool *x509.CertPool, roots []byte) *issuer {
	i := &issuer{Authority: a, roots: roots, folder: a.Folder(), orders: make(chan struct{}, maxOrders)}
	i.ctx, i.close = context.WithCancel(context.Background())
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: pool}, IdleConnTimeout: requestTimeout}
	i.client = &acmez.Client{
		Client: &acme.Client{
			Directory: a.Directory, UserAgent: "kwise",
			HTTPClient: &http.Client{Timeout: requestTimeout, Transport: bounded{transport}},
		},
		ChallengeSolvers: map[string]acmez.Solver{acme.ChallengeTypeTLSALPN01: board(i.folder)},
	}
	if a.HTTP {
		i.client.ChallengeSolvers[acme.ChallengeTypeHTTP01] = board(i.folder)
	}
	return i
}

// bounded limits the size of answers.
type bounded struct{ http.RoundTripper }

func (b bounded) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := b.RoundTripper.RoundTrip(r)
	if err == nil {
		resp.Body = http.MaxBytesReader(nil, resp.Body, maxAnswerBytes)
	}
	return resp, err
}

// order returns a new key and its chain, as PEM. replaces may be nil.
func (i *issuer) order(ctx context.Context, name string, replaces *x509.Certificate) ([]byte, error) {
	account, err := i.account(ctx)
	if err != nil {
		return nil, err
	}
	key, keyPEM, err := newKey()
	if err != nil {
		return nil, err
	}
	request, err := acmez.NewCSR(key, []string{name})
	if err != nil {
		return nil, err
	}
	parameters, err := acmez.OrderParametersFromCSR(account, request)
	if err != nil {
		return nil, err
	}
	// Naming the old certificate lifts rate limits, where the authority knows how.
	if directory, err := i.client.GetDirectory(ctx); err == nil && directory.RenewalInfo != "" {
		parameters.Replaces = replaces
	}
	chains, err := i.client.ObtainCertificate(ctx, parameters)
	if err != nil {
		return nil, err
	}
	if len(chains) == 0 {
		return nil, errors.New("the authority sent no certificate")
	}
	return append(keyPEM, chains[0].ChainPEM...), nil
}

// account registers the stored key, which for a known one only looks it up.
func (i *issuer) account(ctx context.Context) (acme.Account, error) {
	unlock, err := disk.Lock(ctx, filepath.Join(i.folder, "account.lock"))
	if err != nil {
		return acme.Account{}, err
	}
	defer unlock()
	account := acme.Account{TermsOfServiceAgreed: true}
	if i.Email != "" {
		account.Contact = []string{"mailto:" + i.Email}
	}
	if account.PrivateKey, err = accountKey(filepath.Join(i.folder, "account.key")); err != nil {
		return account, err
	}
	return i.client.NewAccount(ctx, account)
}

func accountKey(path string) (crypto.Signer, error) {
	data, err := readPEM(path)
	if errors.Is(err, fs.ErrNotExist) {
		if _, data, err = newKey(); err == nil {
			err = disk.Replace(path, data, 0o600)
		}
	}
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	return nil, fmt.Errorf("%s holds no PKCS #8 key; restore it, or remove it to open a new account", path)
}

func newKey() (*ecdsa.PrivateKey, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// canonical is the spelling of a name in maps and in file names.
func canonical(name string) string { return strings.TrimSuffix(strings.ToLower(name), ".") }
