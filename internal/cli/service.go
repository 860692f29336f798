package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/config"
	"kwise/internal/handover"
	"kwise/internal/spool"
	"kwise/internal/state"
	"kwise/proxy"
)

// adminDeadline bounds the wait for admin requests once the proxy has stopped.
const adminDeadline = 2 * time.Second

const reloadFailed balancer.Kind = "reload_failed"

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
		_ = s.close(0) // no request was accepted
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

// reload applies all of a freshly loaded config or none of it, and reports
// which to the log and the metrics.
func (s *service) reload() error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	err := s.loadAndApply()
	if s.admin != nil {
		s.admin.Reloaded(err)
	}
	if err != nil {
		s.log.Error("reload failed; the previous config stays in force", "error", err)
		first, _, _ := strings.Cut(err.Error(), "\n")
		s.proxy.Raise(balancer.Finding{Kind: reloadFailed, Summary: fmt.Sprintf(
			"The last reload failed (%.300s). The previous config still serves, but a restart may fail. "+
				`Mend the file until "kwise check" passes, and reload.`, first)})
		return err
	}
	s.proxy.Withdraw(reloadFailed)
	s.log.Info("reloaded")
	return nil
}

func (s *service) loadAndApply() error {
	cfg, err := s.origin.load()
	switch {
	case s.stopping.Load() || s.frozen.Load():
		return errStopping
	case err != nil:
		return err
	}
	if err := cfg.Follow(s.fixed); err != nil {
		return err
	}
	if err := s.proxy.Reload(s.proxyOptions(cfg)); err != nil {
		return cfg.Locate(err)
	}
	if s.admin != nil {
		s.admin.SetToken(cfg.Admin.Token)
	}
	s.adopt(cfg)
	s.keepWatch(cfg)
	return nil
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
	s.finish(s.close(deadline))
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

// close returns an error if it cut requests off. The admin server goes last, to
// answer probes and scrapes until the end.
func (s *service) close(deadline time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	defer s.closeAdmin(deadline)
	return s.proxy.Shutdown(ctx)
}

func (s *service) closeAdmin(deadline time.Duration) {
	if s.admin != nil {
		ctx, cancel := context.WithTimeout(context.Background(), min(deadline, adminDeadline))
		defer cancel()
		_ = s.admin.Shutdown(ctx) // it is closed either way, and no client's request is lost
	}
}
