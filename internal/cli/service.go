package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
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
	"kwise/internal/spool"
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

	load  func() (*config.Config, error)
	level slog.LevelVar

	// secret serves the pools that have none. It lasts as long as the
	// process, so that a reload moves no key.
	secret []byte

	fixed config.Fixed

	shutdown atomic.Pointer[config.Shutdown]
	stopping atomic.Bool

	// reloading is held from reading a config to applying it, so that the
	// file read last is the one that stays.
	reloading sync.Mutex
}

// startService returns once everything in cfg is listening. Events go to
// events, at cfg.Log's level. Reloads call load, and are refused if it is nil.
func startService(cfg *config.Config, events io.Writer, load func() (*config.Config, error)) (*service, error) {
	s := &service{load: load, secret: []byte(rand.Text()), fixed: cfg.Fixed()}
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
	if err := s.listen(cfg); err != nil {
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
	return s, nil
}

func (s *service) eventsLost(lines uint64, err error) {
	if err == nil { // or else this one would be lost too
		s.log.Error("events were dropped while the log was blocked", "dropped", lines)
	}
}

// listen starts the admin server first, so that its failure cuts off no client.
func (s *service) listen(cfg *config.Config) error {
	if cfg.Admin.Listen != "" {
		opts := admin.Options{
			Listen:  cfg.Admin.Listen,
			Token:   cfg.Admin.Token,
			Version: version(),
			Proxy:   s.proxy,
			Ready:   func() bool { return !s.stopping.Load() && s.proxy.Ready() },
			Logger:  s.log,

			EventsDropped: s.events.Dropped,
		}
		if s.load != nil {
			opts.Reload = s.reload
		}
		var err error
		if s.admin, err = admin.Start(opts); err != nil {
			return config.Blame(cfg, &cfg.Admin.Listen, "admin.listen", err.Error())
		}
	}
	return s.proxy.Start()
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
	cfg, err := s.load()
	switch {
	case s.stopping.Load():
		return errors.New("kwise is shutting down")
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
	return nil
}

// stop turns /readyz off, serves on for the config's delay, finishes the
// requests in flight within its deadline, and closes the rest.
func (s *service) stop() {
	if s.stopping.Swap(true) {
		return
	}
	times := s.shutdown.Load()
	deadline := cmp.Or(times.Deadline, config.DefaultDeadline)
	s.log.Info("shutting down", "delay", times.Delay.String(), "deadline", deadline.String())
	time.Sleep(times.Delay)
	if err := s.close(deadline); err != nil {
		s.log.Warn("shutdown deadline passed", "error", err)
	}
	s.log.Info("stopped")
	s.events.Close()
}

// close returns an error if it cut requests off. The admin server goes last, to
// answer probes and scrapes until the end.
func (s *service) close(deadline time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	err := s.proxy.Shutdown(ctx)
	if s.admin != nil {
		ctx, cancel := context.WithTimeout(context.Background(), min(deadline, adminDeadline))
		defer cancel()
		_ = s.admin.Shutdown(ctx) // it is closed either way, and no client's request is lost
	}
	return err
}
