package cli

import (
	"fmt"
	"strings"

	"kwise/balancer"
	"kwise/internal/config"
	"kwise/internal/disk"
)

const reloadFailed balancer.Kind = "reload_failed"

// load reads the config, and notes its files even if it is bad.
func (o *origin) load() (*config.Config, error) {
	o.files = new(disk.Watch)
	return config.LoadWatched(o.path, o.files)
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

// keepWatch follows cfg's watch_config. It needs s.reloading.
func (s *service) keepWatch(cfg *config.Config) {
	if s.watch = cfg.Watch; s.watch {
		s.watching.Do(func() { s.repeat(s.reloadIfChanged) })
	}
}

func (s *service) reloadIfChanged() {
	s.reloading.Lock()
	changed := s.watch && !s.frozen.Load() && s.origin.files.Changed()
	s.reloading.Unlock()
	if changed {
		s.log.Info("the config or a file that it names has changed")
		_ = s.reload() // which logs its error
	}
}
