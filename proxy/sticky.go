package proxy

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"kwise/proxy/internal/route"
)

// Sticky keeps a client on the backend that served its first request, by a cookie
// that names the backend. It is off while Cookie is empty.
//
// The cookie outranks the key, the seed, pins, limits on load, slow start and a
// drain. If its backend is down, ejected or gone, the request is placed afresh and
// gets a new one. A response that sets it is marked private.
type Sticky struct {
	Cookie string // its name
	Path   string // default "/"
	Domain string // the default is the request's host alone

	// MaxAge ends a session that has been idle for so long: every response then
	// sets the cookie again. It is from 1s to 400 days. By default the cookie
	// lasts until the browser closes.
	MaxAge time.Duration

	SameSite SameSite // default SameSiteLax
	Secure   Secure   // default SecureAuto

	// Scriptable leaves out HttpOnly, so that a page's scripts can read the cookie.
	Scriptable bool
}

// SameSite says which requests from other sites carry a cookie.
type SameSite string

// The values of the SameSite attribute.
const (
	SameSiteLax    SameSite = "lax"
	SameSiteStrict SameSite = "strict"
	SameSiteNone   SameSite = "none"
)

// Secure says when a cookie is confined to HTTPS.
type Secure string

const (
	// SecureAuto does so if the client came over TLS, to kwise or to a trusted
	// proxy, or if browsers would otherwise refuse the cookie.
	SecureAuto Secure = "auto"
	// SecureAlways suits a proxy in front that ends TLS and is not trusted.
	SecureAlways Secure = "always"
	// SecureNever suits a site whose sessions cross between HTTP and HTTPS.
	SecureNever Secure = "never"
)

// maxCookieAge is where browsers cut a cookie's life short (RFC 6265bis, 5.5).
const maxCookieAge = 400 * 24 * time.Hour

func (s Sticky) withDefaults() Sticky {
	if s != (Sticky{}) {
		s.Path, s.SameSite, s.Secure = cmp.Or(s.Path, "/"), cmp.Or(s.SameSite, SameSiteLax), cmp.Or(s.Secure, SecureAuto)
	}
	return s
}

// check also refuses what browsers would drop, since every session would then be
// lost without a word.
func (s Sticky) check() *OptionError {
	if s == (Sticky{}) {
		return nil
	}
	valid := func(c http.Cookie) bool { return c.Valid() == nil && len(c.Name)+len(c.Path) <= 1024 }
	return cmp.Or(
		require(valid(http.Cookie{Name: s.Cookie}), "%.80q is not a cookie's name, such as kwise", s.Cookie).in("Cookie"),
		require(valid(http.Cookie{Name: "a", Path: s.Path}) && s.Path[0] == '/', "%.80q is not a path such as /app", s.Path).in("Path"),
		require(valid(http.Cookie{Name: "a", Domain: s.Domain}), "%.80q is not a domain such as example.com", s.Domain).in("Domain"),
		require(s.MaxAge == 0 || s.MaxAge >= time.Second && s.MaxAge <= maxCookieAge, "must be from 1s to 400 days, not %v", s.MaxAge).in("MaxAge"),
		oneOf("SameSite", s.SameSite, SameSiteLax, SameSiteStrict, SameSiteNone),
		oneOf("Secure", s.Secure, SecureAuto, SecureAlways, SecureNever),
		require(s.Secure != SecureNever || !s.needsSecure(),
			"browsers refuse a cookie that is not secure if its SameSite is none, or its name starts with __Secure- or __Host-").in("Secure"),
		require(!s.hasPrefix("__host-") || s.Path == "/" && s.Domain == "",
			"browsers refuse a cookie named __Host- that has a domain, or a path other than /").in("Cookie"),
	)
}

func (s Sticky) hasPrefix(lower string) bool {
	return strings.HasPrefix(strings.ToLower(s.Cookie), lower)
}

func (s Sticky) needsSecure() bool {
	return s.SameSite == SameSiteNone || s.hasPrefix("__secure-") || s.hasPrefix("__host-")
}

// compile returns nil if s is off.
func (s Sticky) compile() *route.SessionCookie {
	if s.Cookie == "" {
		return nil
	}
	attributes := func(secure bool) string {
		c := http.Cookie{
			Name: s.Cookie, Path: s.Path, Domain: s.Domain, MaxAge: int(s.MaxAge / time.Second), Secure: secure, HttpOnly: !s.Scriptable,
			SameSite: map[SameSite]http.SameSite{
				SameSiteLax: http.SameSiteLaxMode, SameSiteStrict: http.SameSiteStrictMode, SameSiteNone: http.SameSiteNoneMode,
			}[s.SameSite],
		}
		return strings.TrimPrefix(c.String(), s.Cookie+"=")
	}
	return &route.SessionCookie{
		Name: s.Cookie, Renewed: s.MaxAge > 0,
		OverHTTP: attributes(s.Secure == SecureAlways || s.needsSecure()), OverHTTPS: attributes(s.Secure != SecureNever),
	}
}
