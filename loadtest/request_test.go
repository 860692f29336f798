package loadtest

import (
	"bufio"
	"bytes"
	"io"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"
)

func buildRequest(t *testing.T, o Options, key string) []byte {
	t.Helper()
	r, err := newRun(o)
	if err != nil {
		t.Fatal(err)
	}
	return r.template.appendRequest(nil, []byte(key))
}

func TestRequestCarriesItsKey(t *testing.T) {
	const fields = " HTTP/1.1|Host: a.test|User-Agent: kwise-loadtest|"
	for _, tc := range []struct {
		o         Options
		key, want string
	}{
		{Options{URL: "a.test"}, "é %", "GET /" + fields + "X-Key: é %||"},
		{Options{URL: "a.test"}, "", "GET /" + fields + "|"},
		{Options{URL: "a.test", Header: http.Header{"x-key": {"old"}}}, "a\r\nb", "GET /" + fields + "X-Key: a%0D%0Ab||"},
		{Options{URL: "a.test", KeyIn: "cookie:s", Header: http.Header{"Cookie": {"x=1"}}}, "a; b", "GET /" + fields + "Cookie: x=1; s=a%3B%20b||"},
		{Options{URL: "a.test/p", KeyIn: "query:k"}, "a&b", "GET /p?k=a%26b" + fields + "|"},
		{Options{URL: "a.test/p?x=1", KeyIn: "Query:k"}, "a", "GET /p?x=1&k=a" + fields + "|"},
		{Options{URL: "a.test/p/", KeyIn: "path"}, "a b", "GET /p/a%20b" + fields + "|"},
		{Options{URL: "a.test/p", KeyIn: "uri"}, "/q%41?x=1", "GET /q%41?x=1" + fields + "|"},
		{
			Options{URL: "http://u:p@b.test", Header: http.Header{"Host": {"a.test"}}, Body: []byte("hi")}, "k",
			"POST / HTTP/1.1|Authorization: Basic dTpw|Content-Length: 2|Host: a.test|User-Agent: kwise-loadtest|X-Key: k||hi",
		},
	} {
		if got := strings.ReplaceAll(string(buildRequest(t, tc.o, tc.key)), "\r\n", "|"); got != tc.want {
			t.Errorf("got  %s\nwant %s", got, tc.want)
		}
	}
}

func TestOptionsAreChecked(t *testing.T) {
	for want, o := range map[string]Options{
		"no host":            {},
		"not a URL":          {URL: "http://u:hunter2@a.test:port"},
		"scheme":             {URL: "ftp://a.test"},
		"method":             {URL: "a.test", Method: "GET /"},
		"cannot set":         {URL: "a.test", Header: http.Header{"content-length": {"1"}}},
		"control character":  {URL: "a.test", Header: http.Header{"X": {"a\nb"}}},
		"cannot put the key": {URL: "a.test", KeyIn: "ip"},
		"have a query":       {URL: "a.test?x", KeyIn: "path"},
		"connections":        {URL: "a.test", Connections: -1},
		"rate":               {URL: "a.test", Rate: math.NaN()},
		"duration":           {URL: "a.test", Duration: 25 * time.Hour},
		"timeout":            {URL: "a.test", Timeout: -1},
		"negative":           {URL: "a.test", Requests: -1},
	} {
		if _, err := newRun(o); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want an error with %q and no password", err, want)
		}
	}
}

// FuzzRequest checks with net/http that no key breaks out of its place.
func FuzzRequest(f *testing.F) {
	f.Add("a b\r\n\r\nGET / HTTP/1.1;&#%zz\x00é")
	f.Fuzz(func(t *testing.T, key string) {
		for _, place := range []string{"header:K", "cookie:k", "query:k"} {
			r := bufio.NewReader(bytes.NewReader(buildRequest(t, Options{URL: "a.test", KeyIn: place}, key)))
			request, err := http.ReadRequest(r)
			if err != nil {
				t.Fatalf("%s: %v", place, err)
			}
			if rest, _ := io.ReadAll(r); len(rest) > 0 || len(request.Header) > 2 {
				t.Fatalf("%s: got fields %v, then %q", place, request.Header, rest)
			}
			if got := request.URL.Query().Get("k"); place == "query:k" && got != key {
				t.Fatalf("the query holds %q", got)
			}
		}
	})
}
