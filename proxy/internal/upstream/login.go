package upstream

import (
	"kwise/proxy/internal/http1"
)

// LogsIn reports whether the request may log its whole connection in, as NTLM does, so
// that later requests on the connection pass for this client's.
func LogsIn(r *http1.Request) bool {
	for i := range r.Fields {
		if logsIn(&r.Fields[i]) {
			return true
		}
	}
	return false
}

func logsIn(f *http1.Field) bool { return f.Is("authorization") && namesLogin(f.Value) }

// namesLogin reports whether text starts with NTLM, Negotiate or Nego2.
func namesLogin(text []byte) bool {
	scheme := text[:min(len(text), len("ntlm"))]
	return http1.EqualLower(scheme, "ntlm") || http1.EqualLower(scheme, "nego")
}
