package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"kwise/internal/disk"
	"kwise/internal/state"
	"kwise/proxy"
)

// CheckHost returns what would keep this user from starting c on this machine,
// but for a port that is taken or privileged. It leaves nothing behind, and
// disturbs no running kwise.
func (c *Config) CheckHost() error {
	var problems []error
	var bound []*net.TCPAddr
	try := func(address *string, key string) *net.TCPAddr {
		addr, err := bindable(*address, bound)
		if err != nil {
			problems = append(problems, Blame(c, address, key, err.Error()))
			return nil
		}
		bound = append(bound, addr)
		return addr
	}
	if a := &c.Admin; a.Listen != "" {
		if addr := try(&a.Listen, "admin.listen"); addr != nil && !addr.IP.IsLoopback() && a.Token == "" {
			problems = append(problems, Blame(c, &a.Listen, "admin.listen", "this name is not loopback here, so it needs a token"))
		}
	}
	for i := range c.Proxy.Listeners {
		try(&c.Proxy.Listeners[i].Address, "listen")
	}
	if path := &c.Proxy.AccessLog.Path; *path != "" {
		if err := appendable(*path); err != nil {
			problems = append(problems, Blame(c, path, "access_log.path", fmt.Sprintf("cannot write to %s: %v", *path, cause(err))))
		}
	}
	if c.StateDir != "" {
		err := disk.CheckFolder(c.StateDir)
		if err == nil {
			_, err = state.In(c.StateDir).Read()
		}
		if err != nil {
			return errors.Join(append(problems, Blame(c, &c.StateDir, "state_dir", err.Error()))...)
		}
	}
	if a := &c.Proxy.ACME; len(c.Proxy.ACMENames()) > 0 {
		if err := disk.CheckFolder(a.Folder()); err != nil {
			problems = append(problems, Blame(c, &a.Storage, "acme.storage", err.Error()))
		}
	}
	return errors.Join(problems...)
}

// bindable tries an address with a port of the system's choice.
func bindable(address string, others []*net.TCPAddr) (*net.TCPAddr, error) {
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	everywhere := func(a *net.TCPAddr) bool { return a.IP == nil || a.IP.IsUnspecified() }
	for _, other := range others {
		if addr.Port != 0 && addr.Port == other.Port && (everywhere(addr) || everywhere(other) || addr.IP.Equal(other.IP) && addr.Zone == other.Zone) {
			return nil, fmt.Errorf("%s overlaps %s, which this config also listens on", address, other)
		}
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: addr.IP, Zone: addr.Zone})
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s on this machine: %w", address, cause(err))
	}
	return addr, listener.Close()
}

// appendable does not create the file, which would then belong to whoever ran
// the check.
func appendable(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if target, err := os.Readlink(path); err == nil {
			if !filepath.IsAbs(target) {
				target = filepath.Dir(path) + string(filepath.Separator) + target
			}
			return appendable(target)
		}
		folder, _ := filepath.Split(path)
		return disk.Probe(folder + ".")
	case err != nil:
		return err
	case info.Mode()&fs.ModeNamedPipe != 0:
		return writable(path) // opening and closing it would end its reader's input
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	return file.Close()
}

// cause strips an error of the operation and its operand.
func cause(err error) error {
	for inner := err; inner != nil; inner = errors.Unwrap(err) {
		err = inner
	}
	return err
}

// Fixed holds the settings that only a restart can change, by their keys.
type Fixed map[string]string

// fixedSetting is one of them, and a pointer to its field.
type fixedSetting struct {
	value string
	field any
}

func (c *Config) fixedSettings() map[string]fixedSetting {
	var addresses []string
	for _, l := range c.Proxy.Listeners {
		addresses = append(addresses, l.Address)
	}
	slices.Sort(addresses)
	format := map[bool]string{false: "text", true: "json"}
	return map[string]fixedSetting{
		"listen":                {strings.Join(addresses, ", "), &c.Proxy.Listeners},
		"admin.listen":          {c.Admin.Listen, &c.Admin.Listen},
		"state_dir":             {c.StateDir, &c.StateDir},
		"log.format":            {format[c.Log.JSON], &c.Log.JSON},
		"limits.max_head_bytes": {strconv.Itoa(cmp.Or(c.Proxy.Limits.MaxHeadBytes, proxy.DefaultMaxHeadBytes)), &c.Proxy.Limits.MaxHeadBytes},
	}
}

// Fixed returns what a kwise that is started with c keeps until it ends.
func (c *Config) Fixed() Fixed {
	fixed := Fixed{}
	for key, setting := range c.fixedSettings() {
		fixed[key] = setting.value
	}
	return fixed
}

// Follow returns an error for each setting that keeps a running kwise from
// reloading c.
func (c *Config) Follow(running Fixed) error {
	var problems []error
	settings := c.fixedSettings()
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		if was, known := running[key]; known && was != settings[key].value {
			problems = append(problems, c.blame(settings[key].field, key, fmt.Sprintf("changing it needs a restart; it is now %q", was)))
		}
	}
	return errors.Join(problems...)
}
