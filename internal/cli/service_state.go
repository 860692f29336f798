package cli

import (
	"fmt"

	"kwise/balancer"
	"kwise/internal/admin"
	"kwise/internal/config"
	"kwise/internal/disk"
	"kwise/internal/state"
)

const stateUnsaved balancer.Kind = "state_unsaved"

// restore gives the pools the predecessor's draws and drains, or else the file's.
func (s *service) restore(cfg *config.Config, from *inheritance) error {
	var pools state.Pools
	if cfg.StateDir != "" {
		s.state = state.In(cfg.StateDir)
		err := disk.MakeFolder(cfg.StateDir)
		if err == nil && from == nil {
			pools, err = s.state.Read()
		}
		if err != nil {
			return config.Blame(cfg, &cfg.StateDir, "state_dir", err.Error())
		}
	}
	if from != nil {
		pools = from.Pools
	}
	if err := pools.Restore(s.proxy.Pools()); err != nil {
		return err
	}
	for name, memory := range state.Of(s.proxy.Pools()) {
		if memory.Draws != nil {
			s.log.Info("draw restored", "pool", name, "draw", memory.Draws.Chain[0].Draw)
		}
		for _, drain := range memory.Drains {
			s.log.Info("drain restored", "pool", name, "backend", drain.Backend)
		}
	}
	return nil
}

// change applies an operator's change of draws or drains, and returns once that
// is on the disk. During an upgrade the successor has them, so it applies none.
func (s *service) change(apply func()) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	if s.frozen.Load() {
		return admin.ErrUpgrading
	}
	if apply(); s.state == nil {
		return nil
	}
	err := s.state.Save(state.Of(s.proxy.Pools()))
	switch {
	case err != nil && !s.unsaved:
		s.log.Error("cannot save the state", "error", err)
		s.proxy.Raise(balancer.Finding{Kind: stateUnsaved, Summary: fmt.Sprintf(
			"The latest draws and drains cannot be saved (%.300v), so a restart would lose them. Mend state_dir.", err)})
	case err == nil && s.unsaved:
		s.log.Info("the state is saved again")
		s.proxy.Withdraw(stateUnsaved)
	}
	s.unsaved = err != nil
	return err
}

// save writes the state if it has changed.
func (s *service) save() {
	_ = s.change(func() {}) // which logs its error
}
