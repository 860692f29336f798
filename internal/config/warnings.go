package config

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"kwise/proxy"
)

// maxWarnings bounds those about single settings.
const maxWarnings = 50

// Warnings lists what is allowed but cannot do what was probably meant, each
// with its line and a remedy.
func (c *Config) Warnings() []string {
	var warnings []string
	for _, p := range c.Proxy.Pools {
		if p.Balancer.Secret == nil {
			warnings = append(warnings, fmt.Sprintf("pool %s has no secret, so one is drawn at start: restarts and replicas "+
				"will route differently. Set %s or hash.secret_file", p.Balancer.Name, secretVariable))
		}
	}
	if c.source == nil {
		return warnings
	}
	doubts := slices.SortedStableFunc(slices.Values(c.source.doubts), func(a, b doubt) int { return cmp.Compare(a.line, b.line) })
	for i, d := range doubts {
		if i == maxWarnings {
			return append(warnings, c.source.describe(place{}, fmt.Sprintf("%d further warnings are not shown", len(doubts)-i)).Error())
		}
		warnings = append(warnings, c.source.describe(d.place, c.source.hide(d.text)).Error())
	}
	return warnings
}

// doubt is a warning about one place.
type doubt struct {
	place
	text string
}

func (s *source) warn(at place, format string, args ...any) {
	s.doubts = append(s.doubts, doubt{at, fmt.Sprintf(format, args...)})
}

// review looks for what to warn of in a valid config. Pins are reviewed as they
// are read, while their lines are known.
func (s *source) review(top value, o *proxy.Options) {
	s.expanded = 0 // values are read a second time
	for _, route := range top.below("routes").items() {
		s.reviewRoute(route)
	}
	s.reviewSticky(o.Pools)
	for i := range o.Pools {
		p := &o.Pools[i]
		s.reviewKeys(p, len(o.TrustedProxies) > 0)
		s.reviewFactors(p)
		if h := &p.Health; h.Probe == proxy.ProbeTCP && (h.Path != "" || h.Statuses != nil) {
			s.warn(s.places[&h.Probe], "a tcp probe only connects, so path and statuses do nothing. Set probe: http")
		}
	}
}

// below returns the value of a mapping's key, which is null if it is absent.
func (v value) below(name string) value {
	if v.isMapping() {
		for _, e := range v.entries("") {
			if e.name == name {
				return e.value
			}
		}
	}
	return value{v.src, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}, v.place}
}

func (s *source) reviewRoute(route value) {
	for _, host := range route.below("host").items() {
		if name, _ := host.verbatim(); strings.TrimSpace(name) == "_" {
			s.warn(host.place, `"_" matches only requests whose Host is "_". For any host, leave host out`)
		}
	}
	for _, rules := range []string{"request_headers", "response_headers"} {
		for _, header := range route.below(rules).below("set").entries("") {
			content, _ := header.verbatim()
			s.reviewHeader(header.place, header.name, content)
		}
	}
}

func (s *source) reviewKeys(p *proxy.Pool, trustsProxies bool) {
	for i, key := range p.Keys {
		at, name, earlier := s.places[&p.Keys[i]], key.String(), p.Keys[:i]
		always := slices.IndexFunc(earlier, proxy.KeySource.Always)
		cookie := slices.IndexFunc(earlier, func(k proxy.KeySource) bool { return strings.HasPrefix(k.String(), "cookie:") })
		switch {
		case always >= 0:
			s.warn(at, "%s is never used: the first source that is present wins, and every request has %s. Sources are not combined, "+
				"so remove one, or put those that can be absent first", name, earlier[always])
		case slices.Contains(earlier, key):
			s.warn(at, "%s is never used, as it is listed twice. Remove one", name)
		case name == "ip" && cookie >= 0 && p.Sticky.Cookie == "":
			s.warn(at, "a client's first request has no cookie and goes by ip, and the next go by %s, mostly to another backend: "+
				"a session that the first one opened is lost. To keep sessions, add sticky: {cookie: kwise}", earlier[cookie])
		case !trustsProxies && key.NeedsTrust():
			s.warn(at, "%s is never used, since it is believed only from trusted_proxies, and there are none. "+
				"List the proxies in front of kwise there, and use key: ip for the client's address", name)
		}
	}
}

func (s *source) reviewFactors(p *proxy.Pool) {
	var total, least float64
	for _, b := range p.Backends {
		weight := cmp.Or(b.Weight, 1)
		total, least = total+weight, min(cmp.Or(least, weight), weight)
	}
	if b := &p.Balancer; b.ImbalanceBurst != 0 && b.MaxImbalance == 0 {
		s.warn(s.places[&b.ImbalanceBurst], "this has no effect without max_imbalance. Set that too, or remove this")
	}
	for _, factor := range []*float64{&p.Balancer.MaxLoadFactor, &p.Balancer.MaxImbalance} {
		switch at := s.places[factor]; {
		case *factor >= 100:
			s.warn(at, "this allows a backend %g times its share. It is a factor, not a percentage: write %g", *factor, *factor/100)
		case len(p.Backends) > 1 && p.Discovery.Name == "" && *factor*least >= total:
			s.warn(at, "%g times a backend's share is all of this pool's requests, so nothing is limited. Write a factor nearer to 1, such as 1.25", *factor)
		}
	}
}

// placeholder finds the variables of nginx, HAProxy, Apache, Envoy and Caddy, and
// those of our own templates.
var placeholder = regexp.MustCompile(`(?:^|[^$\w])(\$\{?(?:(?:binary|remote|realip|http|proxy|request|server|upstream|ssl|arg|cookie|connection|time)_\w+|` +
	`(?:host|hostname|scheme|uri|args|https|msec|status)\b))|` +
	`(%(?:\{[^}]*\})?\[[a-z][^\]]*\]|^%(?:ci|cp|fi|fp|ID|Ts)$|%\{\w+\}[a-z]?|%[A-Z_]{5,}(?:\([^)]*\))?%|%REQ\([^)]*\)%|\{[a-z][\w.-]*\})`)

var ownVariables = strings.Fields("{client_ip} {scheme} {host} {hostport} {request_id} {uri} {path} {rest} {query}")

// variableWords maps a word of another proxy's variable to ours, the first match
// winning.
var variableWords = [][2]string{
	{"port", ""}, {"forwarded", "client_ip"}, {"remote", "client_ip"}, {"client_ip", "client_ip"}, {"src", "client_ip"}, {"%ci", "client_ip"},
	{"request_id", "request_id"}, {"unique", "request_id"}, {"uuid", "request_id"}, {"%id", "request_id"},
	{"scheme", "scheme"}, {"host", "host"}, {"uri", "uri"},
}

// reviewHeader quotes only the variable, since a value can be a credential.
func (s *source) reviewHeader(at place, name, value string) {
	m := placeholder.FindStringSubmatch(value)
	if m == nil {
		return
	}
	found, remedy := m[1]+m[2], "Write the value itself, or remove the rule"
	word := slices.IndexFunc(variableWords, func(w [2]string) bool { return strings.Contains(strings.ToLower(found), w[0]) })
	switch {
	case slices.Contains(ownVariables, found):
		remedy = "Move the header from set to template"
	case slices.Contains([]string{"host", "x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"}, strings.ToLower(name)):
		remedy = "Remove the rule: kwise passes Host on, and sets X-Forwarded-For, -Proto and -Host itself"
	case strings.EqualFold(name, "upgrade"):
		remedy = "Remove the rule: kwise passes upgrades on itself"
	case word >= 0 && variableWords[word][1] != "":
		remedy = fmt.Sprintf(`Move the header from set to template, and write {%s} for it, as in template: {%s: "{%[1]s}"}`, variableWords[word][1], clip(name))
	}
	s.warn(at, "%s is sent as it stands, since values under set are literal. %s", clip(found), remedy)
}

// idlePins counts the pins that no request can match, by reason.
type idlePins struct {
	sources []proxy.KeySource
	byWhy   map[string]*idleCount
}

type idleCount struct{ pins, firstLine int }

func (p idlePins) note(key string, line int) {
	if why := proxy.WhyNotAKey(p.sources, key); why != "" {
		if p.byWhy[why] == nil {
			p.byWhy[why] = &idleCount{firstLine: line}
		}
		p.byWhy[why].pins++
	}
}

// report takes the name of the pins' file, or none if they are in the config.
func (p idlePins) report(v value, file string) {
	for _, why := range slices.Sorted(maps.Keys(p.byWhy)) {
		count, at, where, which := p.byWhy[why], v.place, "", "this pin"
		if file == "" {
			at.line = count.firstLine
		} else {
			where = fmt.Sprintf("%s:%d: ", file, count.firstLine)
		}
		if count.pins > 1 {
			which += fmt.Sprintf(", or %d more like it", count.pins-1)
		}
		v.src.warn(at, "%sno request can match %s: %s", where, which, why)
	}
}
