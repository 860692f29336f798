package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestClientAddresses(t *testing.T) {
	for address, want := range map[string]string{
		"localhost:1":             "http://localhost:1",
		"[::1]:1":                 "http://[::1]:1",
		":1":                      "http://127.0.0.1:1",
		"[::]:1":                  "http://127.0.0.1:1",
		"https://a.example/kwise": "https://a.example/kwise",
		"":                        "neither host:port",
		"a.example":               "neither host:port",
		"a.example:port":          "neither host:port",
		"ftp://a.example":         "neither host:port",
		"http://me:hunter2@a:1":   "holds no credentials",
	} {
		base, err := NewClient(address, "").base()
		if got := fmt.Sprint(base, err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q: got %s, want %s", address, got, want)
		}
	}
}

func TestClientErrorsNameTheCause(t *testing.T) {
	guarded := newRig(t, withToken)
	var followed atomic.Bool
	elsewhere := serve(t, func(http.ResponseWriter, *http.Request) { followed.Store(true) })
	for _, c := range []struct{ address, token, want string }{
		{guarded.host, "", TokenVariable},
		{guarded.host, "another", "token is wrong"},
		{guarded.proxy.Addrs()[0].String(), "", "is this the admin address?"},
		{serve(t, http.NotFound), "", "status 404"},
		{serve(t, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, 200, status{"ok"}) }), "", "is this the admin address?"},
		{serve(t, http.RedirectHandler("http://"+elsewhere, http.StatusTemporaryRedirect).ServeHTTP), testToken, "status 307"},
	} {
		_, err := NewClient(c.address, c.token).PoolStats(t.Context(), "")
		wantError(t, err, c.address, c.want)
	}
	if followed.Load() {
		t.Error("the client took its token to another server")
	}

	_, err := guarded.client.PoolStats(t.Context(), "other")
	if refused, ok := errors.AsType[*StatusError](err); !ok || refused.Status != http.StatusNotFound {
		t.Errorf("got %v, want a StatusError of 404", err)
	}
	guarded.stop()
	_, err = guarded.client.PoolStats(t.Context(), "")
	wantError(t, err, "is kwise running")
}

func TestClientKeepsTheKeyOutOfURLsAndErrors(t *testing.T) {
	silent := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		if key := r.PostFormValue("key"); strings.Contains(r.RequestURI, key) {
			t.Errorf("key %q is in the target %s", key, r.RequestURI)
		}
		<-r.Context().Done()
	})
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := NewClient(silent, "").Explain(ctx, "", []byte("s3cr3t")); fmt.Sprint(err) != silent+": no answer in time" {
		t.Errorf("got %v", err)
	}
}
