package discovery

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// maxAliases bounds a chain of CNAME records.
const maxAliases = 16

var (
	errStray  = errors.New("not a reply to the question")
	errBroken = errors.New("the reply breaks off")
	errLame   = errors.New("the server neither knows the name nor asks others")

	hostName = regexp.MustCompile(`^([A-Za-z0-9_-]+\.)*[A-Za-z0-9_-]+\.?$`)
)

// reply is the usable records of an answer.
type reply struct {
	addrs     []netip.Addr
	services  []net.SRV
	truncated bool // as the server says
	trimmed   bool // UDP had fewer
}

func (r *reply) count() int { return len(r.addrs) + len(r.services) }

func (r *reply) addAddress(addr netip.Addr) {
	if addr = addr.Unmap(); addr.IsValid() && !addr.IsUnspecified() && !addr.IsMulticast() {
		r.addrs = append(r.addrs, addr)
	}
}

func (r *reply) addService(s net.SRV) {
	if s.Port != 0 && hostName.MatchString(s.Target) {
		r.services = append(r.services, s)
	}
}

// parseReply reads a message (RFC 1035, 4.1) record by record, where dns.Msg would
// refuse all of them for one that is malformed. It keeps those for q's name or its alias.
func parseReply(msg []byte, id uint16, q question) (got reply, err error) {
	const (
		headerBytes                                  = 12
		response, authoritative, truncated, recurses = 1 << 15, 1 << 10, 1 << 9, 1 << 7
	)
	word := func(at int) uint16 { return binary.BigEndian.Uint16(msg[at:]) }
	if len(msg) < headerBytes || word(0) != id || word(2)&response == 0 {
		return got, errStray
	}
	flags, at := word(2), headerBytes
	switch code := int(flags & 0xf); code {
	case dns.RcodeSuccess, dns.RcodeNameError:
	case dns.RcodeFormatError:
		return got, errFormat
	default:
		return got, fmt.Errorf("the server answered %s", cmp.Or(dns.RcodeToString[code], strconv.Itoa(code)))
	}
	name, at, err := dns.UnpackDomainName(msg, at)
	if err != nil || word(4) != 1 || at+4 > len(msg) || !strings.EqualFold(name, q.name) || word(at) != q.kind {
		return got, errStray
	}
	if got.truncated = flags&truncated != 0; got.truncated || flags&0xf == dns.RcodeNameError {
		return got, nil
	}
	if word(6) == 0 && flags&(authoritative|recurses) == 0 {
		return got, errLame
	}

	var records []dns.RR
	aliases := map[string]string{}
	at += 4
	for range word(6) {
		var h dns.RR_Header
		if h.Name, at, err = dns.UnpackDomainName(msg, at); err != nil || at+10 > len(msg) {
			return got, errBroken
		}
		h.Rrtype, h.Class, h.Rdlength = word(at), word(at+2), word(at+8)
		start := at + 10
		if at = start + int(h.Rdlength); at > len(msg) {
			return got, errBroken
		}
		if h.Class != dns.ClassINET || h.Rrtype != q.kind && h.Rrtype != dns.TypeCNAME {
			continue
		}
		record, _, err := dns.UnpackRRWithHeader(h, msg[:at], start)
		if alias, ok := record.(*dns.CNAME); err == nil && ok {
			aliases[strings.ToLower(h.Name)] = alias.Target
		} else if err == nil {
			records = append(records, record)
		}
	}
	for range maxAliases {
		name = cmp.Or(aliases[strings.ToLower(name)], name)
	}
	for _, record := range records {
		if strings.EqualFold(record.Header().Name, name) {
			got.add(record)
		}
	}
	return got, nil
}

func (r *reply) add(record dns.RR) {
	var ip net.IP
	switch record := record.(type) {
	case *dns.A:
		ip = record.A
	case *dns.AAAA:
		ip = record.AAAA
	case *dns.SRV:
		r.addService(net.SRV{Target: record.Target, Port: record.Port, Priority: record.Priority, Weight: record.Weight})
	}
	addr, _ := netip.AddrFromSlice(ip)
	r.addAddress(addr)
}
