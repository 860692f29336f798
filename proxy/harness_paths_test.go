package proxy_test

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"testing"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// hop is how one side of the proxy is reached.
type hop string

const (
	plain hop = "http"
	https hop = "https"
	h2c   hop = "h2c"
	h2    hop = "h2"
)

func (h hop) secure() bool { return h == https || h == h2 }

func (h hop) http2() bool { return h == h2c || h == h2 }

func (h hop) protocols() *http.Protocols {
	var p http.Protocols
	p.SetHTTP1(!h.http2())
	p.SetHTTP2(h == h2)
	p.SetUnencryptedHTTP2(h == h2c)
	return &p
}

// path is a way through the proxy.
type path struct{ front, back hop }

var (
	direct     = path{plain, plain}
	http1Paths = []path{direct, {https, plain}, {plain, https}}
	http2Paths = []path{{h2, plain}, {h2c, https}, {plain, h2c}, {https, h2}, {h2c, h2c}, {h2, h2}}
	allPaths   = append(append([]path{}, http1Paths...), http2Paths...)
)

// onPaths runs a parallel subtest for each path.
func onPaths(t *testing.T, paths []path, test func(*testing.T, path)) {
	t.Parallel()
	for _, p := range paths {
		t.Run(string(p.front)+"-to-"+string(p.back), func(t *testing.T) {
			t.Parallel()
			test(t, p)
		})
	}
}

// onCases runs a parallel subtest for each named case.
func onCases[C any](t *testing.T, cases map[string]C, test func(*testing.T, C)) {
	t.Parallel()
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, c)
		})
	}
}

// pki is an authority and its certificate for the loopback address.
type pki struct {
	*testkit.Authority
	cert testkit.Certificate
}

func newPKI(t testing.TB) pki {
	ca := testkit.NewAuthority(t)
	return pki{ca, ca.Issue(t, "127.0.0.1")}
}

// cheapCurve spares each handshake the post-quantum exchange, which is slow under -race.
var cheapCurve = []tls.CurveID{tls.CurveP256}

func (k pki) clientConfig() *tls.Config {
	return &tls.Config{RootCAs: k.Roots, ServerName: "127.0.0.1", CurvePreferences: cheapCurve}
}

func (k pki) serverConfig() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{k.cert.TLS}}
}

func keyPair(c testkit.Certificate) proxy.KeyPair {
	return proxy.KeyPair{CertFile: c.CertFile, KeyFile: c.KeyFile}
}

// pki returns an empty one if the path has no TLS.
func (p path) pki(t testing.TB) pki {
	if p.front.secure() || p.back.secure() {
		return newPKI(t)
	}
	return pki{Authority: &testkit.Authority{}}
}

// start starts a proxy that takes the path to one backend.
func (p path) start(t testing.TB, k pki, backend string, tweaks []tweak) *testProxy {
	t.Helper()
	return startProxy(t, append([]tweak{withBackends(backend), func(o *proxy.Options) {
		o.Listeners[0].H2C = p.front == h2c
		if p.front.secure() {
			o.Listeners[0].Certificates = []proxy.KeyPair{keyPair(k.cert)}
		}
		if p.back.secure() {
			o.Pools[0].Backends[0].TLS, o.Pools[0].TLS.CAFile = true, k.File
		}
		if p.back.http2() {
			o.Pools[0].Protocol = proxy.HTTP2
		}
	}}, tweaks...)...)
}

// rawRig is a proxy between a client and a backend that the test plays itself,
// byte by byte, in HTTP/1.
type rawRig struct {
	*testProxy
	pki     pki
	path    path
	backend *rawBackend
}

func newRawRig(t testing.TB, p path, tweaks ...tweak) *rawRig {
	t.Helper()
	r := &rawRig{pki: p.pki(t), path: p}
	l := listen(t)
	if p.back.secure() {
		l = tls.NewListener(l, r.pki.serverConfig())
	}
	r.backend = rawBackendOn(t, l)
	r.testProxy = p.start(t, r.pki, r.backend.addr, tweaks)
	return r
}

func (r *rawRig) dial() *wire {
	r.t.Helper()
	if r.path.front.secure() {
		return r.testProxy.dial().secure(r.pki.clientConfig())
	}
	return r.testProxy.dial()
}

// open sends on a new connection, and waits for the proxy to open one in turn.
func (r *rawRig) open(parts ...string) (client, server *wire) {
	r.t.Helper()
	return r.dial().send(parts...), r.backend.accept()
}

// wantInStep proves that both connections are open, and at a message boundary.
func wantInStep(t testing.TB, client, server *wire) {
	t.Helper()
	client.send(request("GET /next"))
	answerNext(t, client, server)
}

// answerNext plays the backend of a request for /next, and checks its response.
func answerNext(t testing.TB, client, server *wire) {
	t.Helper()
	equal(t, "next request", server.message().start, "GET /next HTTP/1.1")
	server.send(okWith("next"))
	equal(t, "next response", client.wantStatus(200).body, "next")
}

// serveHTTP starts a backend without TLS, and returns its address.
func serveHTTP(t testing.TB, handler http.HandlerFunc) string {
	return serveHop(t, plain, nil, handler)
}

func serveHop(t testing.TB, h hop, config *tls.Config, handler http.HandlerFunc) string {
	l := listen(t)
	server := &http.Server{Handler: handler, Protocols: h.protocols(), TLSConfig: config, ErrorLog: log.New(io.Discard, "", 0)}
	t.Cleanup(func() { server.Close() })
	go func() {
		if h.secure() {
			_ = server.ServeTLS(l, "", "")
		} else {
			_ = server.Serve(l)
		}
	}()
	return l.Addr().String()
}

// httpRig is a proxy between a client and a backend from net/http.
type httpRig struct {
	*testProxy
	pki       pki
	url       string
	transport *http.Transport
}

func newHTTPRig(t testing.TB, p path, handler http.HandlerFunc, tweaks ...tweak) *httpRig {
	t.Helper()
	k := p.pki(t)
	return rigTo(t, p, k, serveHop(t, p.back, k.serverConfig(), handler), tweaks...)
}

// rigTo returns an httpRig for a backend that is already running.
func rigTo(t testing.TB, p path, k pki, backend string, tweaks ...tweak) *httpRig {
	t.Helper()
	r := &httpRig{testProxy: p.start(t, k, backend, tweaks), pki: k}
	if r.url = "http://" + r.addr; p.front.secure() {
		r.url = "https://" + r.addr
	}
	r.transport = &http.Transport{Protocols: p.front.protocols(), TLSClientConfig: k.clientConfig(), DisableCompression: true}
	t.Cleanup(r.transport.CloseIdleConnections)
	return r
}

// request returns a request that gives up when patience runs out.
func (r *httpRig) request(method, target string, body io.Reader) *http.Request {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	r.t.Cleanup(cancel)
	req, err := http.NewRequestWithContext(ctx, method, r.url+target, body)
	must(r.t, err)
	return req
}

// begin returns a response whose body is unread.
func (r *httpRig) begin(req *http.Request) *http.Response {
	r.t.Helper()
	resp, err := r.transport.RoundTrip(req)
	must(r.t, err)
	r.t.Cleanup(func() { resp.Body.Close() })
	return resp
}

// fetch returns a response and its whole body.
func (r *httpRig) fetch(req *http.Request, wantStatus int) (*http.Response, string) {
	r.t.Helper()
	resp := r.begin(req)
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != wantStatus {
		r.t.Fatalf("got %s with body %.300q and error %v, want status %d", resp.Status, body, err, wantStatus)
	}
	return resp, string(body)
}

// flush sends text to a handler's client at once.
func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text) // the client's side of the test sees any failure
	w.(http.Flusher).Flush()
}
