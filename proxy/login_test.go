package proxy_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"kwise/internal/testkit"
	"kwise/proxy"
)

// windows is a backend that logs connections in, with stand-ins for NTLM's tokens. Its
// responses name the connection's user.
type windows struct {
	addr string
	open atomic.Int32
}

func startWindows(t *testing.T) *windows {
	type state struct{ challenge, user string }
	type stateKey struct{}
	l := listen(t)
	b := &windows{addr: l.Addr().String()}
	server := &http.Server{
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			b.open.Add(1)
			return context.WithValue(ctx, stateKey{}, new(state))
		},
		ConnState: func(_ net.Conn, s http.ConnState) {
			if s == http.StateClosed {
				b.open.Add(-1)
			}
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			conn, credentials := r.Context().Value(stateKey{}).(*state), r.Header.Get("Authorization")
			if user, ok := strings.CutPrefix(credentials, conn.challenge); ok && conn.challenge != "" {
				conn.user = user
			}
			switch scheme, hello := strings.CutSuffix(credentials, " hello"); {
			case hello:
				*conn = state{challenge: scheme + " " + rand.Text()}
				w.Header().Set("WWW-Authenticate", conn.challenge)
				w.WriteHeader(http.StatusUnauthorized)
			case conn.user == "" || r.URL.Path == "/denied":
				w.Header().Set("WWW-Authenticate", `Basic realm="a", Negotiate, NTLM`)
				w.WriteHeader(http.StatusUnauthorized)
			}
			fmt.Fprint(w, conn.user)
		}),
	}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { server.Close() })
	return b
}

// user returns whom the backend takes a request to be from.
func (w *wire) user(fields ...string) string {
	w.t.Helper()
	return w.send(request("GET /", fields...)).message().body
}

// hello starts a handshake, and returns the field that completes it.
func (w *wire) hello(scheme, user string, fields ...string) string {
	w.t.Helper()
	challenge := w.send(request("GET /", append(fields, "Authorization: "+scheme+" hello")...)).wantStatus(401)
	return "Authorization: " + challenge.get("WWW-Authenticate") + user
}

func TestLogin_BelongsToItsClientsConnection(t *testing.T) {
	onCases(t, map[string]string{"NTLM": "NTLM", "Negotiate": "Negotiate"}, func(t *testing.T, scheme string) {
		backend := startWindows(t)
		p := startProxy(t, withBackends(backend.addr))
		ann, bob, stranger := p.dial(), p.dial(), p.dial()
		equal(t, "user at first", ann.user(), "")
		annAnswer, bobAnswer := ann.hello(scheme, "ann"), bob.hello(scheme, "bob")
		equal(t, "user", ann.user(annAnswer), "ann")
		equal(t, "user of an upload", bob.send(request("POST /", bobAnswer, chunked), chunk("a"), lastChunk).wantStatus(200).body, "bob")
		equal(t, "stranger", stranger.user(), "")
		p.reload()
		ann.send(request("GET /denied")).wantStatus(401)
		equal(t, "later user", ann.user(), "ann")
		equal(t, "later user", bob.user(), "bob")

		for _, client := range []*wire{ann, bob, stranger} {
			client.Close()
		}
		testkit.Eventually(t, "the logins to be closed", func() bool { return backend.open.Load() == 0 })
	})
}

func TestLogin_StaysOnItsBackend(t *testing.T) {
	t.Parallel()
	p := startProxy(t, withBackends(startWindows(t).addr, startWindows(t).addr), withKey("header:X-Key"),
		withPool(func(p *proxy.Pool) { p.Balancer.MaxImbalance = 1.05 }))
	client := p.dial()
	answer := client.hello("NTLM", "ann", "X-Key: "+p.keyFor("b0"))
	p.Pools()[0].Reseed()
	must(t, p.Pools()[0].SetDraining("b0", true))
	elsewhere := "X-Key: " + p.keyFor("b1")
	equal(t, "user", client.user(answer, elsewhere), "ann")
	must(t, p.Pools()[0].SetDraining("b0", false))
	for range 100 {
		equal(t, "user past the limit on load", client.user(elsewhere), "ann")
	}

	p.Pools()[0].SetHealthy("b0", false)
	equal(t, "user once the backend is down", client.user(), "")
	equal(t, "user after another handshake", client.user(client.hello("NTLM", "ann")), "ann")
}

func TestLogin_HandshakeOutlastsTheMaximumAge(t *testing.T) {
	t.Parallel()
	client := startProxy(t, withBackends(startWindows(t).addr), withPool(func(p *proxy.Pool) { p.Connections.MaxAge = time.Second })).dial()
	answer := client.hello("NTLM", "ann")
	time.Sleep(time.Second)
	equal(t, "user", client.user(answer), "ann")
	equal(t, "user on the next connection", client.user(), "")
}

func TestLogin_IsKeptForEachPool(t *testing.T) {
	t.Parallel()
	other := newPool("other", proxy.Backend{Name: "b0", Address: startWindows(t).addr})
	client := startProxy(t, withBackends(startWindows(t).addr), func(o *proxy.Options) {
		o.Pools, o.Routes = append(o.Pools, other), append(o.Routes, proxy.Route{PathPrefix: "/other", Pool: "other"})
	}).dial()
	answer := client.hello("NTLM", "ann")
	client.send(request("GET /other")).wantStatus(401)
	equal(t, "user", client.user(answer), "ann")
	equal(t, "user in the other pool", client.send(request("GET /other")).wantStatus(401).body, "")
}

func TestLogin_ThroughAProxyServesOneRequest(t *testing.T) {
	type testCase struct{ trusted, field string }
	onCases(t, map[string]testCase{
		"trusted":           {"127.0.0.1/32", "X-Forwarded-For: 192.0.2.1"},
		"trusted and quiet": {"127.0.0.1/32", "A: 1"},
		"unknown":           {"192.0.2.0/24", "X-Forwarded-For: 192.0.2.1"},
		"with Via":          {"192.0.2.0/24", "Via: 1.1 cache"},
	}, func(t *testing.T, c testCase) {
		front := startProxy(t, withBackends(startWindows(t).addr), withTrusted(c.trusted)).dial()
		answer := front.hello("NTLM", "ann", c.field)
		equal(t, "user", front.user(answer, c.field), "ann")
		equal(t, "the next user at that address", front.user(c.field), "")

		answer = front.hello("NTLM", "ann", c.field)
		equal(t, "user", front.send(request("GET /denied", answer, c.field)).wantStatus(401).body, "ann")
		equal(t, "the next user after a denial", front.user("Authorization: NTLM guess", c.field), "")
	})
}

func TestLogin_ThroughAProxyIsNotKeptFromTheFirstRequest(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct)
	client, server := rig.open(request("GET /", "Via: 1.1 cache", "Authorization: Negotiate ticket"))
	server.head()
	server.send(response("401 Unauthorized", "WWW-Authenticate: Negotiate", "Content-Length: 0")) // known, but not allowed
	client.wantStatus(401)
	client.send(get)
	server.wantClosed()
}

func TestLogin_ChallengeMayHaveALateBody(t *testing.T) {
	t.Parallel()
	page := strings.Repeat("x", 1000)
	client, server := newRawRig(t, direct).open(request("GET /", "Authorization: NTLM hello"))
	server.head()
	server.send(response("401 Unauthorized", "WWW-Authenticate: NTLM abc", lengthOf(page)))
	client.head()
	server.send(page) // into the buffer that held the head
	wantNext(t, client, page)
	client.send(request("GET /", "Authorization: NTLM answer"))
	equal(t, "credentials", server.head().get("Authorization"), "NTLM answer")
	server.send(okWith("ann"))
}

// challengeEarly has the backend challenge a POST that has six more bytes to send.
func challengeEarly(t *testing.T, p path) (rig *rawRig, client, server *wire) {
	rig = newRawRig(t, p)
	client, server = rig.open(request("POST /", "Authorization: NTLM hello", "Content-Length: 11"), "first")
	server.head()
	wantNext(t, server, "first")
	server.send(response("401 Unauthorized", "WWW-Authenticate: NTLM abc", "Content-Length: 0"))
	equal(t, "Connection", client.wantStatus(401).get("Connection"), "")
	return rig, client, server
}

func TestLogin_ChallengeMayComeBeforeTheBodyEnds(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		_, client, server := challengeEarly(t, p)
		client.send("second", request("GET /", "Authorization: NTLM answer"))
		wantNext(t, server, "second")
		equal(t, "credentials", server.head().get("Authorization"), "NTLM answer")
		server.send(okWith("ann"))
		client.wantStatus(200)
	})
}

func TestLogin_ClientMayLeaveAnEarlyChallenge(t *testing.T) {
	onPaths(t, http1Paths, func(t *testing.T, p path) {
		rig, client, server := challengeEarly(t, p)
		client.Close()
		server.wantClosed()
		equal(t, "logged error", rig.logged(0).Error, "")
	})
}

func TestLogin_BodyThatTheChallengerDropsIsNoRequest(t *testing.T) {
	t.Parallel()
	rig := newRawRig(t, direct)
	client, server := rig.open(request("POST /", "Authorization: NTLM hello", "Content-Length: 100000"), "first")
	server.head()
	server.send(response("401 Unauthorized", "WWW-Authenticate: NTLM abc", "Content-Length: 0"))
	client.wantStatus(401)
	server.reset()
	testkit.Eventually(t, "the upload to fail", func() bool {
		client.send(get)
		return rig.Pools()[0].Report().Backends[0].InFlight == 0
	})
	client.send(get).wantClosed()
}

func TestLogin_HandshakesThroughAProxyMayInterleave(t *testing.T) {
	t.Parallel()
	backend := startWindows(t)
	front := startProxy(t, withBackends(backend.addr), withTrusted("127.0.0.1/32")).dial()
	from := func(i int) string { return fmt.Sprint("X-Forwarded-For: 192.0.2.", i) }
	var answers []string
	for i := range 20 {
		answers = append(answers, front.hello("NTLM", fmt.Sprint("user", i), from(i)))
	}
	testkit.Eventually(t, "only the newest to be kept", func() bool { return backend.open.Load() == 8 })
	for i := 12; i < 20; i++ {
		equal(t, "user", front.user(answers[i], from(i)), fmt.Sprint("user", i))
	}
}

func TestLogin_HTTP2ClientIsSentBackToHTTP1(t *testing.T) {
	t.Parallel()
	client := dialFrames(t, path{h2c, plain}.start(t, pki{}, startWindows(t).addr, nil).addr)
	client.request(1, true, getFields...)
	equal(t, "the invitation passes", strings.HasPrefix(client.outcome(1), ":status=401"), true)
	client.request(3, true, getWith("authorization=NTLM hello")...)
	for {
		frame, err := client.framer.ReadFrame()
		must(t, err)
		if frame.Header().StreamID == 3 {
			reset, ok := frame.(*http2.RSTStreamFrame)
			equal(t, "reset with HTTP_1_1_REQUIRED", ok && reset.ErrCode == http2.ErrCodeHTTP11Required, true)
			return
		}
	}
}

func TestLogin_OverHTTP2ToTheBackendIsClosed(t *testing.T) {
	t.Parallel()
	backend := newRawBackend(t)
	client := startProxy(t, withBackends(backend.addr), withHTTP2Backends).dial().send(request("GET /", "Authorization: Negotiate abc"))
	server := acceptFrames(t, backend).awaitRequest()
	server.head(true, ":status=200")
	client.wantStatus(200)
	server.await(http2.FrameGoAway)
}
