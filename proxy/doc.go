// Package proxy is the HTTP side of kwise: it accepts requests, finds each
// one's route and key, asks a balancer.Pool for a backend, and relays the
// exchange without changing what the two ends say to each other.
//
// Clients and backends may each speak HTTP/1.1 or HTTP/2, with or without TLS.
// All four pairings share one path, which internal/forward/exchange.go gives in
// the order that a request travels. The package does not cache, compress or
// buffer bodies, and it is not a forward proxy: CONNECT is refused.
package proxy
