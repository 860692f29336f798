package cachestatus

import (
	"bytes"

	"kwise/proxy/internal/http1"
	"kwise/stats"
)

// maxValue bounds the work on one field. A longer one says nothing.
const maxValue = 4096

// syntax is the way in which a field's value tells a hit from a miss.
type syntax uint8

const (
	unrelated  syntax = iota
	structured        // edge; hit; ttl=30
	words             // MISS, HIT from edge
	varnishIDs        // 32770 3
	count             // 12
)

func syntaxOf(f *http1.Field) syntax {
	switch {
	case f.Is("cache-status"):
		return structured
	case f.Is("x-cache"), f.Is("x-cache-status"), f.Is("cf-cache-status"):
		return words
	case f.Is("x-varnish"):
		return varnishIDs
	case f.Is("age"):
		return count
	}
	return unrelated
}

// parse returns the result of the last cache in a list that gives one, or 0.
func (s syntax) parse(list []byte) (result stats.CacheResult) {
	if len(list) > maxValue {
		return 0
	}
	for len(list) > 0 {
		var item []byte
		item, list = cutUnquoted(list, ',')
		if its := s.parseItem(item); its != 0 {
			result = its
		}
	}
	return result
}

func (s syntax) parseItem(item []byte) stats.CacheResult {
	switch {
	case len(item) == 0:
		return 0
	case s == structured:
		return parseMember(item)
	case s == varnishIDs:
		return parseIDs(item)
	case isNumber(item): // an age, or the hits of X-Cache-Hits
		if len(bytes.TrimLeft(item, "0")) == 0 {
			return stats.CacheMiss
		}
		return stats.CacheHit
	case s == words:
		return parseWords(item)
	}
	return 0
}

// parseMember reads a cache's name and parameters (RFC 9211, 2). All parameters are
// optional, so whatever is not called a hit or a pass is a miss.
func parseMember(member []byte) stats.CacheResult {
	name, parameters := cutUnquoted(member, ';')
	if len(parameters) == 0 {
		// Some give the standard's name to nginx's $upstream_cache_status.
		if result := meaning(name); result != 0 {
			return result
		}
	}
	for len(parameters) > 0 {
		var p []byte
		switch p, parameters = cutUnquoted(parameters, ';'); {
		case http1.EqualLower(p, "hit"), http1.EqualLower(p, "hit=?1"):
			return stats.CacheHit
		case http1.EqualLower(p, "fwd=bypass"), http1.EqualLower(p, "fwd=method"):
			return stats.CachePass
		}
	}
	return stats.CacheMiss
}

// parseIDs reads the request's id, which on a hit is followed by the id of the
// request that filled the cache.
func parseIDs(ids []byte) stats.CacheResult {
	own, filler := http1.NextItem(ids, ' ')
	switch {
	case !isNumber(own):
		return 0
	case len(filler) == 0:
		return stats.CacheMiss
	case isNumber(http1.TrimSpace(filler)):
		return stats.CacheHit
	}
	return 0
}

// parseWords goes by the first word that it knows, as in "miss uncacheable". In a
// compound the last known part counts, as in TCP_EXPIRED_HIT and hit-for-pass.
func parseWords(text []byte) (result stats.CacheResult) {
	for len(text) > 0 && result == 0 {
		var word []byte
		if word, text = http1.NextItem(text, ' '); http1.EqualLower(word, "from") {
			break // a host's name follows
		}
		for len(word) > 0 {
			n := 0
			for n < len(word) && (word[n]|0x20)-'a' < 26 {
				n++
			}
			if its := meaning(word[:n]); its != 0 {
				result = its
			}
			word = word[min(n+1, len(word)):]
		}
	}
	return result
}

// meaning takes a response whose body came from the cache for a hit, even a stale
// or revalidated one.
func meaning(word []byte) stats.CacheResult {
	var lower [len("uncacheable")]byte
	if len(word) > len(lower) {
		return 0
	}
	switch string(http1.AppendLower(lower[:0], word)) {
	case "hit", "stale", "updating", "revalidated", "revalidate", "refreshhit", "unmodified":
		return stats.CacheHit
	case "miss", "expired", "modified", "hitmiss", "error":
		return stats.CacheMiss
	case "pass", "bypass", "hitpass", "pipe", "synth", "dynamic", "none", "nocache", "nostore", "uncacheable", "redirect":
		return stats.CachePass
	}
	return 0
}

func isNumber(b []byte) bool {
	for _, c := range b {
		if c-'0' > 9 {
			return false
		}
	}
	return len(b) > 0
}

// cutUnquoted is http1.NextItem for a list whose quoted strings may hold sep.
func cutUnquoted(list []byte, sep byte) (item, rest []byte) {
	quoted := false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == sep && !quoted:
			return http1.TrimSpace(list[:i]), list[i+1:]
		}
	}
	return http1.TrimSpace(list), nil
}
