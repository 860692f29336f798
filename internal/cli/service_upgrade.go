package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"
	"time"

	"kwise/internal/admin"
	"kwise/internal/handover"
	"kwise/internal/state"
	"kwise/proxy"
)

// upgradeTimeout bounds a successor's start, within the admin server's time to answer.
const upgradeTimeout = 45 * time.Second

// adminSocket begins the name of the admin listener among the sockets handed over.
const adminSocket = "admin "

var errStopping = errors.New("kwise is shutting down, or has been replaced")

// notes is what a service tells its successor, which may be another release.
type notes struct {
	Secret []byte       `json:"secret"` // of the pools that have none
	Pools  state.Pools  `json:"pools"`
	Proxy  proxy.Legacy `json:"proxy"`
}

// inheritance is all that a service has from its predecessor.
type inheritance struct {
	notes
	sockets handover.Sockets
}

// inherit returns nil without a predecessor.
func inherit(p *handover.Predecessor) (*inheritance, error) {
	if p == nil {
		return nil, nil
	}
	n, err := handover.Notes[notes](p)
	return &inheritance{n, p.Sockets}, err
}

// takeAdminSocket returns nil if the predecessor had none at that address, or if
// there is no predecessor.
func (in *inheritance) takeAdminSocket(address string) *net.TCPListener {
	if in == nil || len(in.sockets[adminSocket+address]) == 0 {
		return nil
	}
	defer delete(in.sockets, adminSocket+address)
	return in.sockets[adminSocket+address][0]
}

// legacy is empty without a predecessor.
func (in *inheritance) legacy() proxy.Legacy {
	if in == nil {
		return proxy.Legacy{}
	}
	legacy := in.Proxy
	legacy.Sockets = in.sockets
	return legacy
}

// upgrade starts a successor, and closes s.replaced once that serves. After an
// error, s serves on as before.
func (s *service) upgrade() (admin.Upgraded, error) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	s.upgrading.Lock()
	defer s.upgrading.Unlock()
	if s.stopping.Load() || s.frozen.Load() {
		return admin.Upgraded{}, errStopping
	}
	s.log.Info("upgrading", "binary", s.origin.program.Path)
	s.notify("STATUS=Upgrading")

	s.changing.Lock()
	s.frozen.Store(true)
	s.changing.Unlock()
	n := notes{Secret: s.secret, Pools: state.Of(s.proxy.Pools()), Proxy: s.proxy.Legacy()}
	sockets := handover.Sockets(n.Proxy.Sockets)
	if s.admin != nil {
		sockets[adminSocket+s.fixed["admin.listen"]] = []*net.TCPListener{s.admin.Socket()}
	}
	ctx, cancel := context.WithTimeoutCause(s.running, upgradeTimeout, fmt.Errorf("it took over %v", upgradeTimeout))
	defer cancel()
	successor, err := handover.Start(ctx, s.origin.program, sockets, n)
	if err != nil {
		s.frozen.Store(false)
		s.log.Error("upgrade failed; this process serves on", "error", err)
		s.notify("STATUS=" + servingStatus(version()) + "; the upgrade failed: " + err.Error())
		return admin.Upgraded{}, err
	}
	s.notify("MAINPID="+strconv.Itoa(successor.PID), "STATUS="+servingStatus(successor.Version))
	s.log.Info("upgraded", "version", successor.Version, "pid", successor.PID)
	if s.successor.Store(&successor); s.admin != nil {
		s.admin.Retire()
	}
	close(s.replaced)
	return admin.Upgraded{PID: successor.PID, Version: successor.Version}, nil
}

// callOffUpgrade keeps a successor from outliving a stop that came during its
// start. s.running must have ended.
func (s *service) callOffUpgrade() {
	s.upgrading.Lock()
	defer s.upgrading.Unlock()
	if successor := s.successor.Load(); successor != nil {
		if process, err := os.FindProcess(successor.PID); err == nil {
			_ = process.Signal(syscall.SIGTERM)
		}
	}
}

// ready decides /readyz, which stays on while a successor serves.
func (s *service) ready() bool {
	return !s.stopping.Load() && (s.proxy.Ready() || s.successor.Load() != nil)
}

// servingStatus is what systemctl shows. deploy/debian/postinst reads it too.
func servingStatus(version string) string { return "Serving, version " + version }

// notify tells systemd, if this is the process that it runs.
func (s *service) notify(assignments ...string) {
	if s.origin == nil {
		return
	}
	if err := handover.Notify(assignments...); err != nil {
		s.log.Warn("cannot notify systemd", "error", err)
	}
}

// retire is stop for a service that has been replaced.
func (s *service) retire() {
	s.endRunning(errStopping)
	deadline := s.deadline()
	s.log.Info("finishing requests", "deadline", deadline.String())
	s.finish(s.close(s.proxy.Retire, deadline))
}
