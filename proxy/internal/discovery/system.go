package discovery

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

const (
	maxServers   = 3 // as in the C library
	maxFileBytes = 16 << 20
)

// resolver serves one lookup, with the system's settings as they are then.
type resolver struct {
	servers []string // none where the platform is asked instead
	config  *dns.ClientConfig
	hosts   string // the file, in lower case

	dnsFirst, filesOnly bool

	resend    time.Duration
	preferred atomic.Int32 // the server that last had records
}

func newResolver(q Query) (*resolver, error) {
	var files [3][]byte
	for i, name := range []string{"resolv.conf", "hosts", "nsswitch.conf"} {
		var err error
		if files[i], err = readOptional(filepath.Join(cmp.Or(q.etc, "/etc"), name)); err != nil {
			return nil, err
		}
	}
	config, err := dns.ClientConfigFromReader(bytes.NewReader(files[0]))
	if err != nil {
		return nil, fmt.Errorf("resolv.conf: %w", err)
	}
	r := &resolver{config: config, hosts: strings.ToLower(string(files[1])), resend: min(maxResend, q.Timeout/8)}
	if len(config.Search) == 0 && q.etc == "" {
		host, _ := os.Hostname()
		if _, domain, ok := strings.Cut(host, "."); ok {
			config.Search = []string{domain}
		}
	}
	switch {
	case q.Resolver != "":
		r.servers = []string{q.Resolver}
	case q.etc == "" && (runtime.GOOS == "windows" || runtime.GOOS == "darwin"):
		// Their settings are not in these files.
	default:
		r.servers = serversOf(config)
		sources := hostSources(string(files[2]))
		dns := slices.IndexFunc(sources, func(s string) bool { return s == "dns" || s == "resolve" })
		r.filesOnly, r.dnsFirst = slices.Equal(sources, []string{"files"}), dns >= 0 && dns < slices.Index(sources, "files")
	}
	return r, nil
}

// readOptional takes a file that is missing or forbidden for an empty one.
func readOptional(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxFileBytes))
}

func serversOf(config *dns.ClientConfig) (servers []string) {
	for _, server := range config.Servers {
		if _, err := netip.ParseAddr(server); err == nil {
			server = net.JoinHostPort(server, config.Port)
		}
		if _, err := netip.ParseAddrPort(server); err == nil && len(servers) < maxServers {
			servers = append(servers, server)
		}
	}
	if len(servers) == 0 {
		return []string{"127.0.0.1:53", "[::1]:53"} // resolv.conf(5)
	}
	return servers
}

func hostSources(nsswitch string) []string {
	for line := range strings.Lines(nsswitch) {
		line, _, _ = strings.Cut(line, "#")
		if database, sources, _ := strings.Cut(line, ":"); strings.TrimSpace(database) == "hosts" {
			return strings.Fields(sources)
		}
	}
	return nil
}

// listed returns the addresses that name has without DNS.
func (r *resolver) listed(name string) (addrs []netip.Addr) {
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	if addr, err := netip.ParseAddr(name); err == nil {
		return []netip.Addr{addr.Unmap()}
	}
	for line := range strings.Lines(r.hosts) {
		if line, _, _ = strings.Cut(line, "#"); !strings.Contains(line, name) {
			continue
		}
		fields := strings.Fields(line)
		if len(fields) < 2 || !slices.Contains(fields[1:], name) && !slices.Contains(fields[1:], name+".") {
			continue
		}
		if addr, err := netip.ParseAddr(fields[0]); err == nil {
			addrs = append(addrs, addr.Unmap())
		}
	}
	if len(addrs) == 0 && name == "localhost" { // RFC 6761, 6.3
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	}
	return addrs
}

// candidates returns the full names to try for name, by search and ndots.
func (r *resolver) candidates(name string) (names []string) {
	if r.servers == nil {
		return []string{name}
	}
	for _, candidate := range r.config.NameList(name) {
		candidate = strings.ToLower(candidate)
		if _, ok := dns.IsDomainName(candidate); ok && !slices.Contains(names, candidate) {
			names = append(names, candidate)
		}
	}
	return names
}

// askPlatform leaves a question, and the search for its name, to the net package.
func askPlatform(ctx context.Context, q question) (got reply, err error) {
	if q.kind == dns.TypeSRV {
		var records []*net.SRV
		_, records, err = net.DefaultResolver.LookupSRV(ctx, "", "", q.name)
		for _, r := range records {
			got.addService(*r)
		}
	} else {
		var addrs []netip.Addr
		addrs, err = net.DefaultResolver.LookupNetIP(ctx, map[uint16]string{dns.TypeA: "ip4", dns.TypeAAAA: "ip6"}[q.kind], q.name)
		for _, addr := range addrs {
			got.addAddress(addr)
		}
	}
	lookup, ok := errors.AsType[*net.DNSError](err)
	if got.count() > 0 || !ok || lookup.IsNotFound {
		return got, nil
	}
	return got, err
}
