package route

import (
	"slices"
	"testing"

	"kwise/proxy/internal/http1"
)

func TestSessionCookieIsKeptOutOfCDNs(t *testing.T) {
	answer := func(held string) (lines []string) {
		s, fields := Session{token: []byte(held)}, []http1.Field{}
		for _, name := range []string{"CDN-Cache-Control", "Cache-Control", "Cloudflare-CDN-Cache-Control", "surrogate-control"} {
			fields = append(fields, http1.NewField(name, "max-age=60"))
		}
		for _, f := range s.Answer(&SessionCookie{Name: "kw"}, fields, "token") {
			lines = append(lines, string(f.Name)+": "+string(f.Value))
		}
		return lines
	}
	want := []string{
		"CDN-Cache-Control: no-store", "Cache-Control: max-age=60", "Cloudflare-CDN-Cache-Control: no-store", "surrogate-control: no-store",
		"Set-Cookie: kw=token", "Cache-Control: private",
	}
	if got := answer(""); !slices.Equal(got, want) {
		t.Errorf("with a new cookie, got %q", got)
	}
	if got := answer("token"); len(got) != 4 || got[0] != "CDN-Cache-Control: max-age=60" {
		t.Errorf("without one, got %q", got)
	}
}
