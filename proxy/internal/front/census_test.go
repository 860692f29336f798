package front

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

// crowd builds a census one connection at a time.
type crowd struct {
	census
	serial uint64
}

func newCrowd() *crowd { return &crowd{census: census{holders: map[netip.Prefix]*holder{}}} }

func (s *crowd) connect(address string, a activity, backends int) *connection {
	s.serial++
	c := &connection{addr: netip.MustParseAddr(address), serial: s.serial, queued: a == queued}
	c.used.Store(a >= idle)
	if a == busy {
		c.Charge(1, backends)
	}
	s.add(c)
	return c
}

func TestCensus_BlamesOnlyAClientThatHoldsFarMore(t *testing.T) {
	for name, tc := range map[string]struct {
		own, other, bystanders int
		blamed                 bool
		loses                  activity
	}{
		"a hog":                      {own: 2, other: 500, bystanders: 100, blamed: true, loses: busy},
		"two load balancers":         {own: 300, other: 500},
		"a browser":                  {own: 1, other: 12},
		"an office among many users": {own: 1, other: 40, bystanders: 2000, blamed: true, loses: idle},
	} {
		s := newCrowd()
		own, other := s.connect("192.0.2.1", busy, tc.own-1), s.connect("192.0.2.2", busy, tc.other-1)
		for i := range tc.bystanders {
			s.connect(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}).String(), idle, 0)
		}
		top := s.above(s.holderOf(own))
		if (top != nil) != tc.blamed || top != nil && (top != s.holderOf(other) || s.dearest(top) != tc.loses) {
			t.Errorf("%s: got %+v", name, top)
		}
	}
}

func TestCensus_TakesTheCheapestFirst(t *testing.T) {
	s := newCrowd()
	const address = "2001:db8::1"
	small, large := s.connect(address, busy, 1), s.connect("2001:db8::2", busy, 50)
	woken, older, newer := s.connect(address, idle, 0), s.connect(address, idle, 0), s.connect(address, idle, 0)
	silent, waiting := s.connect(address, unused, 0), s.connect(address, queued, 0)
	woken.Charge(1, 1) // since the census

	takeAll := func(from, to activity) (taken []*connection) {
		for c := s.cheapest(s.holderOf(small), from, to); c != nil; c = s.cheapest(s.holderOf(small), from, to) {
			c.gone, taken = true, append(taken, c)
		}
		return taken
	}
	if got := takeAll(unused, idle); !slices.Equal(got, []*connection{silent, older, newer}) {
		t.Errorf("of the open and idle ones it took %v", got)
	}
	if got := takeAll(queued, busy); !slices.Equal(got, []*connection{waiting, large, small}) {
		t.Errorf("of the rest it took %v", got)
	}
}

func TestCensus_FollowsConnectionsThatEndOrAreRenamed(t *testing.T) {
	s := newCrowd()
	s.expires = time.Now().Add(time.Hour)
	cs := &connections{census: &s.census}
	cs.init(nil)
	balancer := netip.MustParseAddr("192.0.2.1")
	lasting := &connection{addr: balancer}
	cs.add(lasting)
	for range 100 {
		short := &connection{addr: balancer}
		cs.add(short)
		cs.remove(short)
	}
	for i := range 50 {
		named := &connection{addr: balancer}
		cs.add(named)
		cs.setAddr(named, netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}))
	}
	own := s.holderOf(lasting)
	if s.total != 51 || own.held != 1 || s.above(new(holder)) != nil {
		t.Errorf("the load balancer holds %d of %d", own.held, s.total)
	}
	cs.remove(lasting)
	if c := s.cheapest(own, queued, busy); c != nil {
		t.Errorf("%v would be closed for its load balancer", c.addr)
	}
}
