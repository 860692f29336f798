package proxy

// Counters is what a Server has done since New. Its counts never fall, though
// a pool's go when a reload removes the pool.
type Counters struct {
	Pools map[string]PoolCounters

	// Refused counts, by reason, the requests and connections that got to no pool.
	Refused map[string]uint64

	Connections      int // open now
	Accepted         uint64
	AcceptErrors     uint64
	Panics           uint64
	AccessLogDropped uint64

	MemoryHeld, MemoryLimit int64  // bytes that count towards Limits.Memory now, and that limit
	MemoryShed              uint64 // requests and connections that were ended to keep within it

	// ConnectionsShed counts the connections of clients that held many, and that were closed
	// for want of file descriptors or at Limits.MaxConnections.
	ConnectionsShed uint64

	// DialsDenied counts the backend connections that were not made for want of descriptors.
	DialsDenied uint64
}

// PoolCounters covers the requests that were routed to one pool.
type PoolCounters struct {
	// Statuses counts final statuses by class, from 1xx (upgrades) to 5xx and
	// above. A client that left before its answer counts as 499.
	Statuses [5]uint64

	// Latency runs from a complete request head to the end of the response,
	// or for an upgrade to the 101.
	Latency Histogram

	// Failures counts, by reason, the requests without a complete response
	// from a backend.
	Failures map[string]uint64

	Retries       uint64 // attempts on a further backend
	RetriesDenied uint64 // safe retries that the budget refused
	Ejections     uint64

	// TrailersDropped counts the requests that reached an HTTP/2 backend without
	// their unannounced trailers, because they shared a connection.
	TrailersDropped uint64

	Broadcasts      uint64 // requests sent to every backend
	BroadcastMisses uint64 // times that a backend which was out did not do one

	Discovery         bool // the pool has it, or lists a backend by a host name
	DiscoveryFailures uint64
	DiscoveryFailing  bool // the latest lookup failed, wholly or in part
}

// Histogram is a distribution of times, in seconds.
type Histogram struct {
	Buckets map[float64]uint64 // cumulative counts, by upper bound
	Count   uint64
	Sum     float64
}

// Counters returns the current counts.
func (s *Server) Counters() Counters {
	c := Counters{
		Pools:            map[string]PoolCounters{},
		Refused:          s.events.Refused(),
		Panics:           s.events.Panics(),
		AccessLogDropped: s.accessLines.Dropped(),
	}
	conns := s.front.Counts()
	c.Connections, c.Accepted, c.AcceptErrors = conns.Open, conns.Accepted, conns.AcceptErrors
	c.ConnectionsShed, c.DialsDenied = conns.Shed, conns.DialsDenied
	usage := s.front.Memory().Read()
	c.MemoryHeld, c.MemoryLimit, c.MemoryShed = usage.Used, usage.Limit, usage.Ended
	for _, p := range s.current.Load().pools {
		requests, members := p.Tally.Read(), p.Counts()
		broadcasts, misses := p.Broadcasts.Counts()
		c.Pools[p.Name()] = PoolCounters{
			Broadcasts: broadcasts, BroadcastMisses: misses, TrailersDropped: requests.TrailersDropped,
			Statuses: requests.Statuses, Latency: Histogram(requests.Latency), Failures: requests.Failures,
			Retries: requests.Retries, RetriesDenied: requests.RetriesDenied, Ejections: members.Ejections,
			Discovery: members.Discovery, DiscoveryFailures: members.DiscoveryFailures, DiscoveryFailing: members.DiscoveryFailing,
		}
	}
	return c
}
