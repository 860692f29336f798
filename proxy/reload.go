package proxy

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync"

	"kwise/internal/disk"
	"kwise/proxy/internal/front"
	"kwise/proxy/internal/upstream"
)

var errClosed = errors.New("the server is shutting down")

// Reload replaces the configuration, wholly or, with an error, not at all.
// Requests in flight and tunnels finish under the settings that they began
// with. Seeds, health, counters and pooled connections survive where their
// settings are unchanged. The listeners' addresses and Limits.MaxHeadBytes
// cannot change: the *OptionError then says that a restart is needed.
func (s *Server) Reload(o Options) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	o = o.withDefaults()
	if err := o.check(); err != nil {
		return err
	}
	old := s.current.Load()
	files, err := o.load(old)
	if err != nil {
		return err
	}
	if old != nil {
		if files.listeners, err = follow(old.front, files.listeners, o.Limits); err != nil {
			return err
		}
	}
	if len(o.ACMENames()) > 0 {
		if err := disk.MakeFolder(o.ACME.Folder()); err != nil {
			return invalid("%v", err).in("ACME", "Storage")
		}
	}
	changes := s.discoverFirst(old, files.pools)
	routing := o.routing()

	s.control.Lock()
	defer s.control.Unlock()
	if s.closing {
		return errClosed
	}
	logFile, err := prepare(changes, o.AccessLog.Path)
	if err != nil {
		return err
	}

	// Nothing below can fail.
	s.accessLines.Redirect(logFile, o.AccessLog.Writer)
	files.certs.Commit()
	next := s.newSnapshot(o, files, mapSlice(changes, (*upstream.Change).Commit), old)
	next.routing = routing
	s.raiseIn(next)
	s.current.Store(next)
	s.front.Configure(next.front)
	closePools(old, next)
	if s.started {
		s.begin(next)
	}
	return nil
}

// follow checks that these listeners and limits can replace old's without a
// restart, and returns the listeners in old's order.
func follow(old *front.Config, listeners []front.Listener, limits Limits) ([]front.Listener, *OptionError) {
	if limits.MaxHeadBytes != old.Limits.MaxHeadBytes {
		return nil, invalid("changing it needs a restart").in("Limits", "MaxHeadBytes")
	}
	var ordered []front.Listener
	var addresses []string
	for _, bound := range old.Listeners {
		addresses = append(addresses, bound.Address)
		if i := slices.IndexFunc(listeners, func(l front.Listener) bool { return l.Address == bound.Address }); i >= 0 {
			ordered = append(ordered, listeners[i])
			listeners = slices.Delete(listeners, i, i+1)
		}
	}
	if len(ordered) < len(old.Listeners) || len(listeners) > 0 {
		return nil, invalid("changing the addresses from %s needs a restart", strings.Join(addresses, ", ")).in("Listeners")
	}
	return ordered, nil
}

// discoverFirst starts each pool's change, and makes their first lookups together.
func (s *Server) discoverFirst(old *snapshot, pools []upstream.Settings) []*upstream.Change {
	var lookups sync.WaitGroup
	defer lookups.Wait()
	return mapSlice(pools, func(settings upstream.Settings) *upstream.Change {
		var before *upstream.Pool
		if p := old.pool(settings.Balancer.Name); p != nil {
			before = p.Pool
		}
		settings.Jobs = upstream.Jobs{Scheduler: s.front.Scheduler, Recovered: s.events.Recovered}
		change := upstream.NewChange(before, settings, s.events.Log, &s.background)
		lookups.Go(change.Discover)
		return change
	})
}

// prepare takes the last steps that can fail. It leaves every change ready to
// commit and the access log's file open, or none of that.
func prepare(changes []*upstream.Change, logPath string) (*os.File, *OptionError) {
	abandon := func(prepared []*upstream.Change) {
		for _, change := range prepared {
			change.Abandon()
		}
	}
	for i, change := range changes {
		if err := change.Prepare(); err != nil {
			abandon(changes[:i])
			return nil, fromBalancer(err).at("Pools", i)
		}
	}
	if logPath == "" {
		return nil, nil
	}
	logFile, err := os.OpenFile(logPath, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		abandon(changes)
		return nil, invalid("%v", err).in("AccessLog", "Path")
	}
	return logFile, nil
}

// begin starts a snapshot's background work. It needs s.control.
func (s *Server) begin(next *snapshot) {
	for _, p := range next.pools {
		p.Start()
	}
	next.judgeCertificates()
	next.certs.Start(s.events.Log, &s.background, func() {
		s.control.Lock()
		defer s.control.Unlock()
		s.current.Load().judgeCertificates()
	})
}

// closePools ends the pools of old that next does not have. Either may be nil.
func closePools(old, next *snapshot) {
	if old == nil {
		return
	}
	for _, p := range old.pools {
		if next.pool(p.Name()) == nil {
			p.Close()
		}
	}
}
