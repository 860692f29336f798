package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
)

// TokenVariable is the environment variable that holds the admin token, for
// the server and for the commands alike.
const TokenVariable = "KWISE_ADMIN_TOKEN"

const maxTokenBytes = 4096

// access is the class of a route.
type access int

const (
	private access = iota // needs the token, if there is one
	open                  // for scrapers and probes, which have no token
	static                // the dashboard's files, which hold no data
)

// protectiveHeaders go on every response. They keep other origins from
// framing a response, from loading it as a script, style or image, and from
// holding on to its window; and they keep the dashboard from running or
// fetching anything but its own files.
var protectiveHeaders = map[string]string{
	"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
		"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
		"require-trusted-types-for 'script'",
	"Cross-Origin-Resource-Policy": "same-origin",
	"Cross-Origin-Opener-Policy":   "same-origin",
	"X-Content-Type-Options":       "nosniff",
	"X-Frame-Options":              "DENY",
	"Referrer-Policy":              "same-origin",
	"Cache-Control":                "no-store",
}

// guard decides who may use a route.
type guard struct {
	loopback bool   // the listener cannot be reached from another machine
	ownHost  string // the host in the configured address

	// Digests are compared, so that the time taken hides the length too.
	token   atomic.Pointer[[sha256.Size]byte]
	guesses *turnstile
}

func (g *guard) setToken(token string) {
	if token == "" {
		g.token.Store(nil)
		return
	}
	digest := sha256.Sum256([]byte(token))
	g.token.Store(&digest)
}

// check returns the refusal that a request has earned, or nil.
func (g *guard) check(r *http.Request, class access) *StatusError {
	// Other pages may link to the dashboard. They get no handle on it.
	link := class == static && r.Header.Get("Sec-Fetch-Dest") == "document"
	if crossOrigin(r) && !link {
		return refusal(http.StatusForbidden, "requests from other web pages are refused")
	}

	// A page whose own name has been rebound to this address is of the same
	// origin as far as the browser knows. Only its Host gives it away. Beyond
	// loopback, scrapers use names that we cannot know, so there a strange
	// name is refused to browsers alone.
	strange := !g.knownHost(r.Host) && (g.loopback || fromBrowser(r))

	// The token is looked at only where it decides the answer, so that probes
	// and scrapers never wait behind a guesser.
	if want := g.token.Load(); want != nil && (strange || class == private) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		valid := func() bool {
			got := sha256.Sum256([]byte(strings.TrimSpace(token)))
			return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
		}
		switch {
		case class == static || scheme != "" && g.guesses.pass(r.Context(), r.RemoteAddr, valid):
			return nil
		case class == private && scheme == "":
			return refusal(http.StatusUnauthorized, "the admin token is required")
		case class == private:
			return refusal(http.StatusUnauthorized, "the admin token is wrong")
		}
	}
	if strange {
		return refusal(http.StatusForbidden, "this host name is refused: use an IP address or localhost, or send the admin token")
	}
	return nil
}

// knownHost reports whether a Host is one that no stranger's DNS controls.
func (g *guard) knownHost(hostport string) bool {
	host := hostOf(hostport)
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	// No browser omits the Host, but HTTP/1.0 health checkers do.
	return host == "" || host == "localhost" || host == g.ownHost
}

// crossOrigin reports whether a browser sent the request for another origin.
// Another port of localhost is "same-site", and is another origin.
func crossOrigin(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	// Browsers leave out Sec-Fetch-Site over plain HTTP beyond loopback, but
	// send Origin with whatever could change state or be read by a script.
	origin := r.Header.Get("Origin")
	if origin == "" {
		return false
	}
	u, err := url.Parse(origin)
	return err != nil || u.Host == "" || !strings.EqualFold(u.Host, r.Host)
}

// fromBrowser looks for the marks of a browser that scrapers and probes lack.
func fromBrowser(r *http.Request) bool {
	for _, name := range []string{"Accept-Language", "Origin", "Referer", "Sec-Fetch-Site"} {
		if _, ok := r.Header[name]; ok {
			return true
		}
	}
	return strings.HasPrefix(r.UserAgent(), "Mozilla/")
}

func hostOf(hostport string) string {
	host, _, err := net.SplitHostPort(hostport)
	if err != nil {
		host = strings.Trim(hostport, "[]")
	}
	return strings.ToLower(host)
}

// checkToken refuses a token that would not survive a trip in a header.
func checkToken(token string) error {
	if len(token) > maxTokenBytes {
		return errors.New("the admin token is longer than 4096 bytes")
	}
	if token != strings.TrimSpace(token) || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return errors.New("the admin token must be printable ASCII on one line, with no space at either end")
	}
	return nil
}
