package discovery

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// quirk edits a server's reply, and says whether to send it.
type quirk func(q dns.Question, tcp bool, reply *dns.Msg) bool

type zone struct {
	records []string
	quirk   quirk
}

type server struct {
	addr string
	zone atomic.Pointer[zone]
}

func serve(t *testing.T, z zone) *server {
	s := new(server)
	s.zone.Store(&z)
	for range 100 {
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { tcp.Close() })
		s.addr = tcp.Addr().String()
		if udp, err := net.ListenPacket("udp", s.addr); err == nil {
			t.Cleanup(func() { udp.Close() })
			go func() { _ = (&dns.Server{Listener: tcp, Handler: s}).ActivateAndServe() }()
			go func() { _ = (&dns.Server{PacketConn: udp, Handler: s}).ActivateAndServe() }()
			return s
		}
	}
	t.Fatal("no port is free for both TCP and UDP")
	return nil
}

func (s *server) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	z, q, reply := s.zone.Load(), query.Question[0], new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.Rcode, reply.Extra = true, dns.RcodeNameError, query.Extra
	for _, text := range z.records {
		if r := record(text); r.Header().Name == q.Name {
			if reply.Rcode = dns.RcodeSuccess; r.Header().Rrtype == q.Qtype {
				reply.Answer = append(reply.Answer, r)
			}
		}
	}
	if z.quirk == nil || z.quirk(q, w.LocalAddr().Network() == "tcp", reply) {
		_ = w.WriteMsg(reply)
	}
}

func record(text string) dns.RR {
	r, err := dns.NewRR(text)
	if err != nil {
		panic(err)
	}
	return r
}

// failing and ignoring mistreat the questions whose "name type" holds part.
func failing(part string) quirk {
	return func(q dns.Question, _ bool, reply *dns.Msg) bool {
		if !ignoring(part)(q, false, nil) {
			reply.Rcode, reply.Answer = dns.RcodeServerFailure, nil
		}
		return true
	}
}

func ignoring(part string) quirk {
	return func(q dns.Question, _ bool, _ *dns.Msg) bool {
		return !strings.Contains(q.Name+" "+dns.TypeToString[q.Qtype]+";", part)
	}
}

func adding(records ...dns.RR) quirk {
	return func(q dns.Question, _ bool, reply *dns.Msg) bool {
		if q.Name == "web.a." {
			reply.Rcode, reply.Answer = dns.RcodeSuccess, slices.Concat(records, reply.Answer)
		}
		return true
	}
}

func trimming(flagged, hasTCP bool) quirk {
	return func(_ dns.Question, tcp bool, reply *dns.Msg) bool {
		if !tcp && len(reply.Answer) > 1 {
			reply.Answer, reply.Truncated = reply.Answer[:1], flagged
		}
		return !tcp || hasTCP
	}
}

func losingOne() quirk {
	var lost atomic.Bool
	return func(q dns.Question, _ bool, _ *dns.Msg) bool { return q.Qtype != dns.TypeA || lost.Swap(true) }
}

func rawA(hex string) dns.RR {
	return &dns.RFC3597{Hdr: dns.RR_Header{Name: "web.a.", Rrtype: dns.TypeA, Class: dns.ClassINET}, Rdata: hex}
}

// newQuery searches the domains a and b, and has no servers but the given ones.
func newQuery(t *testing.T, name string, files map[string]string, servers ...string) Query {
	q := Query{Name: name, Type: RecordIP, Port: 80, Timeout: 4 * time.Second, etc: t.TempDir()}
	if name[0] == '_' {
		q.Type = recordSRV
	}
	conf := "nameserver " + strings.Join(servers, "\nnameserver ") + "\nsearch a b\n" + files["resolv.conf"]
	for name, text := range map[string]string{"resolv.conf": conf, "hosts": files["hosts"], "nsswitch.conf": files["nsswitch.conf"]} {
		if err := os.WriteFile(filepath.Join(q.etc, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return q
}

// describe lists the addresses, with a mark for each priority before a target's
// own, and ends in "!" after an error.
func describe(a Answer, err error) string {
	var words []string
	for _, t := range a.Targets {
		words = append(words, strings.TrimSuffix(t.Address, ":80")+strings.Repeat("'", t.Standby))
	}
	if err != nil {
		words = append(words, "!")
	}
	return strings.Join(words, " ")
}

func TestLookUp(t *testing.T) {
	const a1, a2, a6, b, b6 = "web.a. A 10.0.0.1", "web.a. A 10.0.0.2", "web.a. AAAA fd00::1", "web.b. A 10.0.1.1", "web.b. AAAA fd00::b"
	srv := func(priority int, target string) string { return fmt.Sprintf("_s.a. SRV %d 1 80 %s", priority, target) }
	type step struct {
		records []string
		quirk   quirk
		want    string
	}
	type list = []string
	type files = map[string]string
	for name, c := range map[string]struct {
		name  string
		files files
		steps []step
	}{
		"a lost packet": {steps: []step{{list{a1}, losingOne(), "10.0.0.1"}}},
		"no UDP":        {name: "web.a.", steps: []step{{list{a1}, func(_ dns.Question, tcp bool, _ *dns.Msg) bool { return tcp }, "10.0.0.1"}}},
		"no TCP":        {steps: []step{{list{a1, a2}, func(_ dns.Question, tcp bool, _ *dns.Msg) bool { return !tcp }, "10.0.0.1 10.0.0.2"}}},
		"no EDNS": {steps: []step{{list{a1}, func(_ dns.Question, _ bool, reply *dns.Msg) bool {
			if reply.IsEdns0() != nil {
				reply.Rcode, reply.Answer = dns.RcodeFormatError, nil
			}
			return true
		}, "10.0.0.1"}}},
		"the last good answer": {steps: []step{{nil, nil, "!"}, {list{a1}, nil, "10.0.0.1"}, {nil, nil, "10.0.0.1 !"}, {list{a2}, failing(""), "10.0.0.1 !"}}},
		"a family that never works": {steps: []step{
			{list{a1}, failing("AAAA"), "10.0.0.1"}, {list{a2}, ignoring("AAAA"), "10.0.0.2"},
		}},
		"only AAAA works": {steps: []step{{list{a1, a6}, failing(" A;"), "[fd00::1]"}}},
		"a family that stops working": {steps: []step{
			{list{a1, a6}, nil, "10.0.0.1 [fd00::1]"}, {list{a2}, failing("AAAA"), "10.0.0.2 [fd00::1] !"}, {list{a2}, nil, "10.0.0.2"},
		}},
		"a failing search domain": {steps: []step{{list{b}, failing("web.a."), "10.0.1.1"}, {list{b}, ignoring("web.a."), "10.0.1.1"}}},
		"families of two names":   {steps: []step{{list{a1, b6}, nil, "10.0.0.1"}, {list{a6, b}, nil, "[fd00::1]"}}},
		"the name in use fails":   {steps: []step{{list{a1, b}, nil, "10.0.0.1"}, {list{a1, b}, failing("web.a."), "10.0.0.1 !"}}},
		"no family is kept for another name": {steps: []step{
			{list{b, b6}, nil, "10.0.1.1 [fd00::b]"}, {list{a1, b, b6}, failing("AAAA"), "10.0.0.1"},
		}},
		"bad records": {steps: []step{{list{a1}, adding(rawA("0a0000"), rawA(""), rawA("0a00000909"), rawA("00000000"), record(b)), "10.0.0.1"}}},
		"an alias":    {steps: []step{{nil, adding(record(b), record("x. CNAME WEB.b."), record("web.a. CNAME x.")), "10.0.1.1"}}},
		"a reply to another question": {name: "web.a.", steps: []step{{list{a1}, func(_ dns.Question, tcp bool, reply *dns.Msg) bool {
			if !tcp {
				reply.Question[0].Name, reply.Answer = "web.b.", []dns.RR{record(b)}
			}
			return true
		}, "10.0.0.1"}}},
		"truncation": {steps: []step{{list{a1, a2}, trimming(true, true), "10.0.0.1 10.0.0.2"}}},
		"truncation that ends, as does TCP": {steps: []step{
			{list{a1, a2}, trimming(true, true), "10.0.0.1 10.0.0.2"}, {list{a2}, trimming(true, false), "10.0.0.2"},
		}},
		"silent trimming": {steps: []step{
			{list{a1, a2}, trimming(false, true), "10.0.0.1 10.0.0.2"}, {list{a1, a2}, trimming(false, false), "10.0.0.1 10.0.0.2 !"},
		}},

		"enough dots": {name: "web.x", steps: []step{{list{"web.x. A 10.0.0.1", "web.x.a. A 10.0.0.2"}, nil, "10.0.0.1"}}},
		"too few dots": {name: "web.x", files: files{"resolv.conf": "options ndots:2"}, steps: []step{
			{list{"web.x. A 10.0.0.1"}, failing("x.b."), "10.0.0.1"}, {list{"web.x. A 10.0.0.1", "web.x.a. A 10.0.0.2"}, nil, "10.0.0.2"},
		}},
		"a final dot": {name: "web.", steps: []step{{list{a1}, nil, "!"}}},
		"the hosts file": {name: "Web", files: files{"hosts": "# 10.9.9.1 web\nweb\n10.9.9.2 web2\n10.9.9.3\tother WEB # this\r\nfd00::9 web.\n"},
			steps: []step{{list{a1}, nil, "10.9.9.3 [fd00::9]"}}},
		"DNS before the hosts file": {files: files{"hosts": "10.9.9.9 web", "nsswitch.conf": "hosts: dns files"},
			steps: []step{{list{a1}, nil, "10.0.0.1"}, {nil, nil, "10.9.9.9"}}},
		"the hosts file alone": {files: files{"nsswitch.conf": "hosts: files # dns"}, steps: []step{{list{a1}, nil, "!"}}},
		"localhost":            {name: "localhost", steps: []step{{nil, nil, "127.0.0.1 [::1]"}}},

		"bad targets": {name: "_s", steps: []step{
			{list{srv(0, "."), srv(0, `bad\032name.`), "_s.a. SRV 0 1 0 web.b.", srv(0, "web.a."), a1, b}, failing("AAAA"), "10.0.0.1"},
			{list{srv(0, "gone."), srv(0, "web.a."), a2}, nil, "10.0.0.2 !"},
		}},
		"priorities": {name: "_s", steps: []step{
			{list{srv(0, "web.a."), srv(5, "gone."), srv(9, "web.b."), a1, b}, nil, "10.0.0.1 10.0.1.1'"},
			{list{srv(0, "web.a."), srv(9, "web.b."), a1, b}, failing("web.a."), "10.0.0.1 10.0.1.1' !"},
			{list{srv(0, "web.a."), srv(9, "web.b."), b}, nil, "10.0.1.1 !"},
			{list{srv(0, "web.a."), srv(9, "web.b.")}, nil, "10.0.1.1 !"},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, zone{})
			q := newQuery(t, cmp.Or(c.name, "web"), c.files, s.addr)
			var last Answer
			for i, step := range c.steps {
				s.zone.Store(&zone{step.records, step.quirk})
				var err error
				if last, err = q.LookUp(t.Context(), last); describe(last, err) != step.want {
					t.Fatalf("lookup %d gave %q (%v), want %q", i+1, describe(last, err), err, step.want)
				}
			}
		})
	}
}

func TestLookUp_PassesABadFirstServer(t *testing.T) {
	for name, bad := range map[string]quirk{
		"silent": ignoring(""), "failing": failing(""),
		"lame": func(_ dns.Question, _ bool, reply *dns.Msg) bool {
			reply.Authoritative, reply.Rcode = false, dns.RcodeSuccess
			return true
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			q := newQuery(t, "web", nil, serve(t, zone{quirk: bad}).addr, serve(t, zone{records: []string{"web.b. A 10.0.0.1"}}).addr)
			if found, err := q.LookUp(t.Context(), Answer{}); describe(found, err) != "10.0.0.1" {
				t.Errorf("got %q (%v), want the second server's answer", describe(found, err), err)
			}
		})
	}
}

func FuzzParseReply(f *testing.F) {
	for _, kind := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeSRV} {
		m := new(dns.Msg).SetQuestion("web.a.", kind)
		m.Id, m.Response, m.Compress = 1, true, true
		m.Answer = []dns.RR{rawA("0a"), record("web.a. CNAME x.a."), record("x.a. A 10.0.0.1"), record("x.a. AAAA ::1"), record("x.a. SRV 0 1 80 y.a.")}
		msg, err := m.Pack()
		if err != nil {
			f.Fatal(err)
		}
		f.Add(msg, kind)
	}
	f.Fuzz(func(t *testing.T, msg []byte, kind uint16) {
		got, err := parseReply(msg, 1, question{name: "web.a.", kind: kind})
		if err != nil && got.count() > 0 {
			t.Errorf("got %+v with the error %v", got, err)
		}
		for _, target := range serviceTargets(got.services) {
			if host, port, err := net.SplitHostPort(target.Name); err != nil || host == "" || port == "0" || strings.ContainsAny(host, " \\\r\n") {
				t.Errorf("got the target %q", target.Name)
			}
		}
	})
}
