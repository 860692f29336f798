// Package cachestatus reads from a response's head whether the backend answered
// from its cache. It allocates nothing.
package cachestatus

import (
	"net/http"
	"strings"
	"sync/atomic"

	"kwise/proxy/internal/http1"
	"kwise/stats"
)

// Off is the header's name for a Reader that reads nothing.
const Off = "off"

// Reader knows which of a pool's headers to read. The zero Reader reads the usual ones.
type Reader struct {
	name   string // in lower case
	syntax syntax
}

// NewReader returns a Reader of this header alone, or of the usual ones if it is empty.
func NewReader(header string) Reader {
	r := Reader{name: strings.ToLower(header)}
	if r.syntax = syntaxOf(&http1.Field{Name: []byte(header)}); r.syntax == unrelated {
		r.syntax = words
	}
	return r
}

// Habits is what one backend's responses have shown of its cache, where a single
// response leaves doubt. The zero value knows nothing. It is safe for concurrent use.
type Habits struct{ seen atomic.Uint32 }

// A habit is a bit of Habits. The first four are kinds of request that have had a hit.
type habit = uint32

const (
	hitsPlain habit = 1 << iota
	hitsOtherMethods
	hitsWithCookie
	hitsWithAuthorization
	namesMisses
	offersRanges // as a Varnish, on a hit
	omitsRanges  // on a hit with status 200
)

// learn writes only what is new, so that cores share the cache line.
func (h *Habits) learn(what habit) {
	if h.seen.Load()&what == 0 {
		h.seen.Or(what)
	}
}

// Read returns what the response to request says, from the backend that has these habits.
func (r Reader) Read(request *http1.Request, response *http1.Response, habits *Habits) stats.CacheResult {
	if r.name == Off {
		return 0
	}
	fields := response.Fields
	result, from := r.nearest(fields)
	seen := habits.seen.Load()
	switch result {
	case stats.CacheHit:
		habits.learn(kindOf(request, fields))
		if seen&omitsRanges == 0 && response.Status == http.StatusOK {
			habits.learn(rangesOf(fields))
		}
	case stats.CacheMiss:
		if from != count {
			habits.learn(namesMisses)
		}
		// Many caches call it a miss when they did not look. A kind of request that
		// they pass by default is taken to be passed, until one has had a hit.
		if kind := kindOf(request, fields); kind != hitsPlain && seen&kind == 0 {
			return stats.CachePass
		}
		// Varnish adds Accept-Ranges to every 200 that it looked up, and to no pass. That
		// tells nothing if a hit has lacked it, as behind a server that compresses.
		if seen&(offersRanges|omitsRanges) == offersRanges && response.Status == http.StatusOK && !has(fields, "accept-ranges") {
			return stats.CachePass
		}
	case stats.CachePass:
	default:
		switch {
		case seen&namesMisses != 0 || !reads(request):
		case seen&hitsPlain != 0:
			return stats.CacheMiss // this cache marks only its hits
		default:
			return stats.CacheSilent
		}
	}
	return result
}

// nearest returns the word of the cache nearest to us. Each cache adds its fields
// after those that it was sent, and stores an earlier cache's with the object, so the
// last field counts. Age is the exception: caches pass it on, or edit it in place.
func (r Reader) nearest(fields []http1.Field) (stats.CacheResult, syntax) {
	var byAge stats.CacheResult
	for i := len(fields) - 1; i >= 0; i-- {
		f, s := &fields[i], r.syntax
		if r.name == "" {
			s = syntaxOf(f)
		} else if !f.Is(r.name) {
			continue
		}
		if s == unrelated {
			continue
		}
		switch result := s.parse(f.Value); {
		case result == 0:
		case s != count:
			return result, s
		case byAge == 0:
			byAge = result
		}
	}
	return byAge, count
}

// rangesOf returns what a hit with status 200 shows of Accept-Ranges.
func rangesOf(response []http1.Field) habit {
	if has(response, "x-varnish") && has(response, "accept-ranges") {
		return offersRanges
	}
	return omitsRanges
}

func reads(r *http1.Request) bool { return string(r.Method) == http.MethodGet || r.IsHead() }

// kindOf sorts requests as caches do by default: all pass other methods than GET
// and HEAD, and Varnish's built-in VCL passes requests with credentials.
func kindOf(r *http1.Request, response []http1.Field) habit {
	if !reads(r) {
		return hitsOtherMethods
	}
	switch {
	case !has(response, "x-varnish"):
	case has(r.Fields, "authorization"):
		return hitsWithAuthorization
	case has(r.Fields, "cookie"):
		return hitsWithCookie
	}
	return hitsPlain
}

func has(fields []http1.Field, name string) bool {
	for i := range fields {
		if fields[i].Is(name) {
			return true
		}
	}
	return false
}
