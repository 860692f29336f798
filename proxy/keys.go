package proxy

import "kwise/proxy/internal/route"

// KeySource is a part of a request that can be its key. The zero KeySource is
// the client's address.
type KeySource struct{ source route.Source }

// ParseKeySource reads one of:
//
//	ip           the client's address, as text
//	path         the target up to "?", as sent
//	uri          the whole target, as sent
//	host         the host name in lower case, without port
//	header:NAME  the first such field's value
//	cookie:NAME  the first such cookie's value, as sent
//	query:NAME   the first such parameter's value, decoded
//	none         never present: requests are meant to go without a key
//
// An empty value counts as absent.
func ParseKeySource(s string) (KeySource, error) {
	source, err := route.ParseSource(s)
	return KeySource{source}, err
}

// String returns a form that ParseKeySource reads.
func (k KeySource) String() string { return k.source.String() }
