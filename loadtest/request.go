package loadtest

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// inlineBodyBytes is the largest body that is copied behind each head, so that
// both go out in one write.
const inlineBodyBytes = 16 << 10

// requestTemplate is a request that lacks only its key.
type requestTemplate struct {
	url     *url.URL
	address string // host:port

	keyless       string // the request that has no key
	before, after string // the request around its key
	escaped       string // what is percent-encoded in a key besides bytes outside ASCII's graphics; empty sends keys as they are
	rooted        string // replaces before when a key starts with "/" and is the whole target
	tail          []byte // a body too large to be inline
}

func newRequestTemplate(o Options) (*requestTemplate, error) {
	u, err := parseTarget(o.URL)
	if err != nil {
		return nil, err
	}
	if !httpguts.ValidHeaderFieldName(o.Method) || o.Method == http.MethodConnect {
		return nil, fmt.Errorf("cannot send the method %q", o.Method)
	}
	header, err := completeHeader(o, u)
	if err != nil {
		return nil, err
	}
	t := &requestTemplate{url: u, address: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPorts[u.Scheme]))}
	end := "\r\n"
	if len(o.Body) <= inlineBodyBytes {
		end += string(o.Body)
	} else {
		t.tail = o.Body
	}

	const version = " HTTP/1.1\r\n"
	start := o.Method + " " + strings.ReplaceAll(u.RequestURI(), " ", "%20")
	t.keyless = start + version + formatHeader(header) + end
	t.after = version + formatHeader(header) + end
	place, name, _ := strings.Cut(o.KeyIn, ":")
	place, name = strings.ToLower(place), strings.TrimSpace(name)
	named := httpguts.ValidHeaderFieldName(name)
	switch {
	case place == "header" && named && !isFraming(name):
		header.Del(name)
		t.before, t.after = start+version+formatHeader(header)+name+": ", "\r\n"+end
	case place == "cookie" && named:
		cookies := strings.Join(append(header["Cookie"], name+"="), "; ")
		header.Del("Cookie")
		t.before, t.after, t.escaped = start+version+formatHeader(header)+"Cookie: "+cookies, "\r\n"+end, `%",;\`
	case place == "query" && name != "":
		separator := "?"
		if strings.Contains(start, "?") {
			separator = "&"
		}
		t.before, t.escaped = start+separator+url.QueryEscape(name)+"=", `%"#&+;<=>?\`
	case (place == "path" || place == "uri") && name == "":
		if u.RawQuery != "" {
			return nil, errors.New("the URL cannot have a query when the key is its path")
		}
		t.rooted, t.before, t.escaped = o.Method+" ", strings.TrimSuffix(start, "/")+"/", "#"
	default:
		return nil, fmt.Errorf("cannot put the key in %q: use header:NAME, cookie:NAME, query:NAME, path or uri", o.KeyIn)
	}
	return t, nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// parseTarget also takes a bare host:port. Its errors never quote the URL,
// which may hold a password.
func parseTarget(raw string) (*url.URL, error) {
	if !strings.Contains(raw, "://") {
		raw = "http://" + raw
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the target is not a URL: %w", errors.Unwrap(err))
	case defaultPorts[u.Scheme] == "":
		return nil, fmt.Errorf("the target's scheme must be http or https, not %q", u.Scheme)
	case u.Hostname() == "":
		return nil, errors.New("the target has no host: give a URL such as http://127.0.0.1:8080/")
	}
	return u, nil
}

// completeHeader checks the caller's fields, and adds the ones left to us.
func completeHeader(o Options, u *url.URL) (http.Header, error) {
	header := http.Header{}
	for name, values := range o.Header {
		if !httpguts.ValidHeaderFieldName(name) || isFraming(name) {
			return nil, fmt.Errorf("cannot set the header %q", name)
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return nil, fmt.Errorf("the header %s has a control character in its value", name)
			}
			header.Add(name, value)
		}
	}
	fallback := func(name, value string) {
		if header[name] == nil {
			header.Set(name, value)
		}
	}
	fallback("Host", u.Host)
	fallback("User-Agent", "kwise-loadtest")
	if u.User != nil {
		password, _ := u.User.Password()
		fallback("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password)))
	}
	if len(o.Body) > 0 || slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch}, o.Method) {
		header.Set("Content-Length", fmt.Sprint(len(o.Body)))
	}
	return header, nil
}

func isFraming(name string) bool {
	return strings.EqualFold(name, "Content-Length") || strings.EqualFold(name, "Transfer-Encoding")
}

func formatHeader(header http.Header) string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			b.WriteString(name + ": " + value + "\r\n")
		}
	}
	return b.String()
}

// appendRequest appends all of the request for key but the tail. Whatever its
// bytes, a key cannot end the line that it is in.
func (t *requestTemplate) appendRequest(dst, key []byte) []byte {
	switch {
	case len(key) == 0:
		return append(dst, t.keyless...)
	case key[0] == '/' && t.rooted != "":
		dst = append(dst, t.rooted...)
	default:
		dst = append(dst, t.before...)
	}
	for _, c := range key {
		escape := c < ' ' && c != '\t' || c == 0x7f
		if t.escaped != "" {
			escape = c <= ' ' || c > '~' || strings.IndexByte(t.escaped, c) >= 0
		}
		if escape {
			const hex = "0123456789ABCDEF"
			dst = append(dst, '%', hex[c>>4], hex[c&15])
		} else {
			dst = append(dst, c)
		}
	}
	return append(dst, t.after...)
}
