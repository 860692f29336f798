package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/miekg/dns"
)

const (
	// maxResend is the wait before a question also goes to the next server, or
	// again to the only one. It doubles with each round of the servers.
	maxResend = 300 * time.Millisecond

	// tcpGrace bounds the wait for a second opinion over TCP, which firewalls drop.
	tcpGrace = time.Second

	// udpSize is the largest reply that is safe from fragmentation.
	udpSize = 1232
)

var (
	errSilence = errors.New("no answer in time")
	errFormat  = errors.New("the server answered FORMERR")
)

type question struct {
	name string
	kind uint16

	// whole is set if a lone record over UDP may be one of many that matter, and
	// trims if the server is known to leave some out.
	whole, trims bool
}

// ask returns the first definite reply from any server, which may be empty. Earlier
// tries stay open while later ones start, so a slow server is still heard.
func (r *resolver) ask(ctx context.Context, q question) (reply, error) {
	if r.servers == nil {
		return askPlatform(ctx, q)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		server int
		reply
		err error
	}
	results := make(chan result)
	n, first := len(r.servers), int(r.preferred.Load())
	failed := map[int]bool{}
	var failure error
	timer := time.NewTimer(0)
	defer timer.Stop()
	for try := 0; len(failed) < n; {
		select {
		case <-timer.C:
			for failed[(first+try)%n] {
				try++
			}
			server, round := (first+try)%n, try/n
			try++
			timer.Reset(r.resend << min(round, 8))
			go func() {
				got, err := askServer(ctx, r.servers[server], q, round == 2)
				select {
				case results <- result{server, got, err}:
				case <-ctx.Done():
				}
			}()
		case got := <-results:
			if got.err == nil {
				if got.count() > 0 {
					r.preferred.Store(int32(got.server))
				}
				return got.reply, nil
			}
			failed[got.server], failure = true, cmp.Or(failure, q.failure(r.servers[got.server], got.err))
			timer.Reset(0)
		case <-ctx.Done():
			return reply{}, cmp.Or(failure, q.failure(r.servers[first], errSilence))
		}
	}
	return reply{}, failure
}

func (q question) failure(server string, err error) error {
	return fmt.Errorf("lookup of %s %s on %s: %w", dns.TypeToString[q.kind], q.name, server, err)
}

// askServer asks over UDP, and has any records confirmed over TCP: some servers,
// Consul for one, send a random part of them without saying so. With tcpFirst, it
// allows for a path that drops UDP.
func askServer(ctx context.Context, server string, q question, tcpFirst bool) (reply, error) {
	overTCP := func(patience time.Duration) (reply, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return exchange(ctx, "tcp", server, q, false)
	}
	deadline, _ := ctx.Deadline()
	if tcpFirst {
		if got, err := overTCP(time.Until(deadline) / 2); err == nil {
			return got, nil
		}
	}
	brief, err := exchange(ctx, "udp", server, q, true)
	if errors.Is(err, errFormat) {
		brief, err = exchange(ctx, "udp", server, q, false) // RFC 6891, 7
	}
	if err != nil || !brief.truncated && (brief.count() == 0 || brief.count() == 1 && !q.whole) {
		return brief, err
	}
	needed, patience := brief.truncated || q.trims, time.Until(deadline)
	if !needed {
		patience = min(tcpGrace, patience/2)
	}
	full, err := overTCP(patience)
	switch {
	case err != nil && needed:
		return reply{}, fmt.Errorf("the whole answer needs TCP: %w", err)
	case err != nil || full.count() == 0 && !needed:
		return brief, nil
	}
	full.trimmed = !brief.truncated && full.count() > brief.count()
	return full, nil
}

// exchange sends a question once, and waits for the reply to it.
func exchange(ctx context.Context, network, server string, q question, edns bool) (reply, error) {
	raw, err := new(net.Dialer).DialContext(ctx, network, server)
	if err != nil {
		return reply{}, err
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	query := new(dns.Msg).SetQuestion(q.name, q.kind)
	if edns {
		query.SetEdns0(udpSize, false)
	}
	conn := &dns.Conn{Conn: raw}
	err = conn.WriteMsg(query)
	for buffer := make([]byte, dns.MaxMsgSize); err == nil; {
		var n int
		if n, err = conn.Read(buffer); err == nil {
			if got, err := parseReply(buffer[:n], query.Id, q); !errors.Is(err, errStray) {
				return got, err
			}
		}
	}
	if ctx.Err() != nil {
		err = errSilence
	}
	return reply{}, err
}
