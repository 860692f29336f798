package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"kwise/internal/admin"
	"kwise/internal/config"
	"kwise/internal/disk"
	"kwise/internal/handover"
	"kwise/internal/spool"
	"kwise/internal/state"
	"kwise/proxy"
)

// adminDeadline bounds the wait for admin requests once the proxy has stopped.
const adminDeadline = 2 * time.Second

// upkeepPeriod is how often a service looks for a changed config, and for draws
// that its pools chose by themselves.
const upkeepPeriod = time.Second

// service is a proxy and its admin server, running in this process.
type service struct {
	proxy  *proxy.Server
	admin  *admin.Server // nil if the config has none
	log    *slog.Logger
	events spool.Queue // behind log, which requests write to

	origin *origin // nil if there is no config file
	level  slog.LevelVar

	// secret serves the pools that have none. It lasts as long as the
	// process and its successors, so that no reload or upgrade moves a key.
	secret []byte

	fixed config.Fixed

	shutdown atomic.Pointer[config.Shutdown]
	stopping atomic.Bool

	running    context.Context // until a stop or a retirement begins
	endRunning context.CancelCauseFunc

	upgrading sync.Mutex // held while a successor starts
	successor atomic.Pointer[handover.Successor]
	replaced  chan struct{} // closed once there is one

	// changing orders the changes of draws and drains with their saving, and with
	// the freezing of them for an upgrade.
	changing sync.Mutex
	frozen   atomic.Bool
	state    *state.File // nil without a state folder
	unsaved  bool

	// reloading is held from reading a config to applying it, so that the
	// file read last is the one that stays.
	reloading sync.Mutex
	watch     bool
	watching  sync.Once
}

// origin is what only a service of kwise run has.
type origin struct {
	path    string // of the config
	program handover.Program
	from    *inheritance // nil after a plain start

	// files are those that the config was last read from, under service.reloading.
	files *disk.Watch
}

// startService returns once everything in cfg is listening. Events go to
// events, at cfg.Log's level. Without an origin, reloads and upgrades are refused.
func startService(cfg *config.Config, events io.Writer, origin *origin) (*service, error) {
	s := &service{origin: origin, secret: []byte(rand.Text()), fixed: cfg.Fixed(), replaced: make(chan struct{})}
	s.running, s.endRunning = context.WithCancelCause(context.Background())
	var from *inheritance
	if origin != nil && origin.from != nil {
		from, s.secret = origin.from, origin.from.Secret
	}
	s.events.Lost = s.eventsLost
	s.events.Redirect(nil, events)
	s.log = slog.New(slog.NewTextHandler(&s.events, &slog.HandlerOptions{Level: &s.level}))
	if cfg.Log.JSON {
		s.log = slog.New(slog.NewJSONHandler(&s.events, &slog.HandlerOptions{Level: &s.level}))
	}
	s.reloading.Lock()
	defer s.reloading.Unlock()
	s.adopt(cfg)

	var err error
	if s.proxy, err = proxy.New(s.proxyOptions(cfg)); err != nil {
		s.events.Close()
		return nil, cfg.Locate(err)
	}
	if err = s.restore(cfg, from); err == nil {
		err = s.listen(cfg, from)
	}
	if err != nil {
		s.stopping.Store(true)
		_ = s.close(s.proxy.Shutdown, 0) // no request was accepted
		s.events.Close()
		return nil, err
	}
	for _, addr := range s.proxy.Addrs() {
		s.log.Info("listening", "address", addr.String())
	}
	if s.admin != nil {
		s.log.Info("admin listening", "address", s.admin.Addr().String())
	}
	if s.state != nil {
		s.repeat(s.save)
	}
	s.keepWatch(cfg)
	return s, nil
}

func (s *service) eventsLost(lines uint64, err error) {
	if err == nil { // or else this one would be lost too
		s.log.Error("events were dropped while the log was blocked", "dropped", lines)
	}
}

// listen binds everything before it serves anything, so that a failure cuts off
// no client.
func (s *service) listen(cfg *config.Config, from *inheritance) error {
	if cfg.Admin.Listen != "" {
		opts := admin.Options{
			Listen:  cfg.Admin.Listen,
			Socket:  from.takeAdminSocket(cfg.Admin.Listen),
			Token:   cfg.Admin.Token,
			Version: version(),
			Proxy:   s.proxy,
			Ready:   s.ready,
			Change:  s.change,
			Logger:  s.log,

			EventsDropped: s.events.Dropped,
		}
		if s.origin != nil {
			opts.Reload, opts.Upgrade = s.reload, s.upgrade
		}
		var err error
		if s.admin, err = admin.New(opts); err != nil {
			return config.Blame(cfg, &cfg.Admin.Listen, "admin.listen", err.Error())
		}
	}
	err := s.proxy.Succeed(from.legacy())
	if err == nil && s.admin != nil {
		s.admin.Serve()
	}
	return err
}

func (s *service) proxyOptions(cfg *config.Config) proxy.Options {
	opts := cfg.WithSecret(s.secret)
	opts.Logger = s.log
	return opts
}

// adopt takes over the settings that are the service's own.
func (s *service) adopt(cfg *config.Config) {
	s.level.Set(cfg.Log.Level)
	s.shutdown.Store(new(cfg.Shutdown))
	for _, warning := range cfg.Warnings() {
		s.log.Warn(warning)
	}
}

// repeat does work in the background, until the service stops running. A stop
// does not wait for it.
func (s *service) repeat(work func()) {
	go func() {
		ticker := time.NewTicker(upkeepPeriod)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				work()
			case <-s.running.Done():
				return
			}
		}
	}()
}

// stop turns /readyz off, serves on for the config's delay, finishes the
// requests in flight within its deadline, and closes the rest.
func (s *service) stop() {
	if s.stopping.Swap(true) {
		return
	}
	s.endRunning(errStopping)
	s.callOffUpgrade()
	s.notify("STOPPING=1", "STATUS=Finishing requests")
	delay, deadline := s.shutdown.Load().Delay, s.deadline()
	s.log.Info("shutting down", "delay", delay.String(), "deadline", deadline.String())
	time.Sleep(delay)
	s.finish(s.close(s.proxy.Shutdown, deadline))
}

func (s *service) deadline() time.Duration {
	return cmp.Or(s.shutdown.Load().Deadline, config.DefaultDeadline)
}

// finish is the last step of a stop, which may have cut requests off.
func (s *service) finish(cut error) {
	if cut != nil {
		s.log.Warn("shutdown deadline passed", "error", cut)
	}
	s.save()
	s.log.Info("stopped")
	s.events.Close()
}

// close ends the proxy with end, and returns an error if that cut requests off. The
// admin server goes last, to answer probes and scrapes until then.
func (s *service) close(end func(context.Context) error, deadline time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	defer s.closeAdmin(deadline)
	return end(ctx)
}

func (s *service) closeAdmin(deadline time.Duration) {
	if s.admin != nil {
		ctx, cancel := context.WithTimeout(context.Background(), min(deadline, adminDeadline))
		defer cancel()
		_ = s.admin.Shutdown(ctx) // it is closed either way, and no client's request is lost
	}
}
