package config

import (
	"cmp"

	"kwise/proxy"
)

func sticky(s *proxy.Sticky) decoder {
	return func(v value) {
		httpOnly := true
		section(s, keys{
			"cookie":    str(&s.Cookie),
			"path":      str(&s.Path),
			"domain":    str(&s.Domain),
			"max_age":   positiveOrOff(&s.MaxAge, parseDuration, 0),
			"same_site": choice(&s.SameSite, named(proxy.SameSiteLax, proxy.SameSiteStrict, proxy.SameSiteNone)),
			"secure":    choice(&s.Secure, map[string]proxy.Secure{"auto": proxy.SecureAuto, "true": proxy.SecureAlways, "false": proxy.SecureNever}),
			"http_only": boolean(&httpOnly),
		}, "cookie")(v)
		s.Scriptable = !httpOnly
	}
}

// reviewSticky warns of what loses sessions although every request succeeds.
func (s *source) reviewSticky(pools []proxy.Pool) {
	owners := map[[3]string]string{}
	for i := range pools {
		p := &pools[i]
		if p.Sticky.Cookie == "" {
			continue
		}
		at, scope := s.places[&p.Sticky], [3]string{p.Sticky.Cookie, p.Sticky.Domain, cmp.Or(p.Sticky.Path, "/")}
		if p.Balancer.Secret == nil {
			s.warn(at, "the cookie depends on the secret, so without one a restart or another replica loses every session. Set %s", secretVariable)
		}
		if other, ok := owners[scope]; ok {
			s.warn(at, "pool %s sets the same cookie, so on one host each ends the other's sessions. Give each its own name", other)
		}
		owners[scope] = p.Balancer.Name
	}
}
