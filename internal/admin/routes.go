package admin

import (
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(pattern string, class access, handler http.Handler) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if refused := s.guard.check(r, class); refused != nil {
				// A guesser must not keep the connections that the operator needs.
				w.Header().Set("Connection", "close")
				writeError(w, refused)
				return
			}
			handler.ServeHTTP(w, r)
		})
	}
	route("GET /{$}", static, http.HandlerFunc(serveDashboard))
	route("GET /dashboard/{file}", static, http.HandlerFunc(serveDashboard))

	route("GET /metrics", open, s.metricsHandler())
	route("GET /healthz", open, probe(func() bool { return true }))
	route("GET /readyz", open, probe(s.opts.Ready))

	route("GET /stats", private, endpoint(s.stats, "pool", "history"))
	route("GET /tallies", private, endpoint(s.tallies, "pool"))
	route("GET /explain", private, endpoint(s.explain, "pool", "key"))
	route("POST /explain", private, endpoint(s.explain, "pool", "key"))
	route("POST /reseed", private, endpoint(changing(s, s.reseed), "pool", "epoch", "draw", "at"))
	route("POST /reload", private, endpoint(s.reload))
	route("POST /upgrade", private, endpoint(s.upgrade))
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodDelete} {
		route(method+" /drain", private, endpoint(changing(s, s.drain), "pool", "backend", "force"))
	}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range protectiveHeaders {
			w.Header().Set(name, value)
		}
		if s.retiring.Load() {
			w.Header().Set("Connection", "close")
		}
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		mux.ServeHTTP(w, r)
	})
}

// probe answers a health route.
func probe(passes func() bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !passes() {
			writeError(w, refusal(http.StatusServiceUnavailable, "not ready"))
			return
		}
		writeJSON(w, http.StatusOK, status{"ok"})
	})
}

// endpoint serves a function's result as JSON. The function finds the
// parameters, which are among those named, in the request's Form.
func endpoint[T any](serve func(*http.Request) (T, *StatusError), names ...string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var result T
		refused := readParameters(r, names)
		if refused == nil {
			result, refused = serve(r)
		}
		if refused != nil {
			writeError(w, refused)
			return
		}
		writeJSON(w, http.StatusOK, result)
	})
}

// readParameters is a strict ParseForm. A parameter that was ignored for a typo
// or for its encoding would turn a request into another one, such as a reseed
// that was meant for later into one now.
func readParameters(r *http.Request, names []string) *StatusError {
	body, err := io.ReadAll(r.Body)
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return refusal(http.StatusRequestEntityTooLarge, "the body is larger than %d KiB", maxBodyBytes>>10)
	}
	if err != nil {
		return refusal(http.StatusBadRequest, "the body broke off")
	}
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); len(body) > 0 && kind != formType {
		return refusal(http.StatusUnsupportedMediaType, "give the parameters in the query, or in a body of type %s", formType)
	}
	if r.Form, err = url.ParseQuery(r.URL.RawQuery + "&" + string(body)); err != nil {
		return refusal(http.StatusBadRequest, "the parameters are not percent-encoded: %v", err)
	}
	for name, values := range r.Form {
		switch {
		case len(names) == 0:
			return refusal(http.StatusBadRequest, "%s takes no parameters", r.URL.Path)
		case !slices.Contains(names, name):
			return refusal(http.StatusBadRequest, "unknown parameter %.40q: %s takes %s", name, r.URL.Path, strings.Join(names, ", "))
		case len(values) > 1:
			return refusal(http.StatusBadRequest, "%s is given more than once", name)
		}
	}
	return nil
}

const formType = "application/x-www-form-urlencoded"

func writeError(w http.ResponseWriter, e *StatusError) {
	if e.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="kwise"`)
	}
	writeJSON(w, e.Status, e)
}

func writeJSON[T any](w http.ResponseWriter, code int, value T) {
	body, err := json.Marshal(value)
	if err != nil {
		http.Error(w, "encoding the answer: "+err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_, _ = w.Write(append(body, '\n')) // a client that has gone cannot be told
}
