package keys

import (
	"bytes"
	"slices"
	"strings"
)

// role is the meaning of a column or a JSON member.
type role int

const (
	roleKey role = iota
	roleURI
	roleQuery // logged apart from its path
	roleIP
	roleHost
	roles
)

// roleNames lists what logs and exports call each role, the best first.
var roleNames = [roles]string{
	roleKey: "key key_fingerprint",
	roleURI: `request_uri uri url request_url path request_path x-envoy-origin-path cs-uri-stem uri_path url.path url.original
		url.full req.url req.uri req.path http.url http.uri http.path http.target http.request.uri http.request.path
		httpRequest.requestUrl ClientRequestURI ClientRequestPath request_line request http_request target`,
	roleQuery: "cs-uri-query url.query query_string args",
	roleIP: `ip client_ip request.client_ip request.remote_ip ClientHost remote_addr remote_ip remote_address client_addr
		client_address ip_address client c-ip source_ip src_ip req.remoteAddress httpRequest.remoteIp
		downstream_remote_address x-forwarded-for`,
	roleHost: "request.host http_host x-host-header authority host cs-host vhost domain domain_name server_name ClientRequestHost",
}

// cellPrefixes lists what logs put before the name of a header, a cookie or a
// parameter, folded: nginx writes http_x_user, and Caddy request.headers.X-User.
var cellPrefixes = map[string][]string{
	"header": {"requestheaders", "httprequestheaders", "reqheaders", "headers", "http", "request", "cs", ""},
	"cookie": {"cookie", "cookies", ""},
	"query":  {"arg", "query"},
}

type meaning struct {
	role
	rank int // 1 is the best
}

var meanings = func() map[string]meaning {
	m := map[string]meaning{}
	for r, names := range roleNames {
		for i, name := range strings.Fields(names) {
			m[fold(name)] = meaning{role(r), i + 1}
		}
	}
	return m
}()

// appendFolded drops case and punctuation, so that ClientIP, client_ip and
// "Client IP" are one name.
func appendFolded(b, name []byte) []byte {
	for _, c := range name {
		switch {
		case 'A' <= c && c <= 'Z':
			b = append(b, c+'a'-'A')
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c >= 0x80:
			b = append(b, c)
		}
	}
	return b
}

func fold(name string) string { return string(appendFolded(nil, []byte(name))) }

func foldedNames(list string) (names []string) {
	for name := range strings.FieldsSeq(list) {
		names = append(names, fold(name))
	}
	return names
}

// interpret fills in the parts from the names of the cells.
func (e *entry) interpret() {
	var ranks [roles]int
	for _, c := range e.cells {
		m, known := meanings[string(c.folded)]
		if m.role != roleKey {
			c.value = logged(c.value)
		}
		if known && m.role == roleURI {
			if method, target := cutRequest(c.value); isTarget(target) {
				e.method = method
			}
			c.value = asTarget(c)
		}
		if known && len(c.value) > 0 && (ranks[m.role] == 0 || m.rank < ranks[m.role]) {
			e.parts[m.role], ranks[m.role] = c, m.rank
		}
	}
	target, query := e.parts[roleURI].value, bytes.TrimPrefix(e.parts[roleQuery].value, []byte("?"))
	if len(target) > 0 && len(query) > 0 && bytes.IndexByte(target, '?') < 0 {
		target = slices.Concat(target, []byte("?"), query)
	}
	e.setTarget(target)
}

// asTarget returns nil if a cell with a vague name holds something else, such
// as the backend that is called "target" too.
func asTarget(c cell) []byte {
	if _, target := cutRequest(c.value); isTarget(target) {
		return target
	}
	if vague := string(c.folded) == "target" || bytes.HasSuffix(c.folded, []byte("request")); vague && !isTarget(c.value) {
		return nil
	}
	return c.value
}

func isTarget(b []byte) bool {
	return string(b) == "*" || bytes.HasPrefix(b, []byte("/")) || bytes.HasPrefix(b, []byte("http://")) || bytes.HasPrefix(b, []byte("https://"))
}
