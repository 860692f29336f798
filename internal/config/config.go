// Package config turns a YAML file into validated options.
//
// It checks what only the file can show: unknown keys, types, and zeros that
// the options would take for "use the default". Whether the options make sense
// is for the proxy to say, and its objections are traced back to a line. It also
// warns of valid settings that cannot do what was meant, and on request tries
// whether this machine could start them.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"kwise/internal/disk"
	"kwise/internal/text"
	"kwise/proxy"
)

const (
	maxFileBytes   = 2 << 20
	maxSecretBytes = 4 << 10

	secretVariable = "KWISE_SECRET"
	tokenVariable  = "KWISE_ADMIN_TOKEN"
)

// DefaultDeadline is the default of Shutdown.Deadline.
const DefaultDeadline = 30 * time.Second

// Config is everything that a running kwise needs to be told.
type Config struct {
	// Proxy has no Logger, and a pool's Secret is nil if none is configured.
	Proxy    proxy.Options
	Admin    Admin
	Log      Log
	Shutdown Shutdown

	StateDir string // empty if nothing is to outlast a restart
	Watch    bool   // reload when the config's files change

	// source is nil in a Config that was not loaded from a file.
	source *source
}

// Admin configures the admin server. There is none if Listen is empty.
type Admin struct {
	Listen string
	Token  string
}

// Log configures the event log.
type Log struct {
	Level slog.Level
	JSON  bool
}

// Shutdown times the steps of a graceful stop.
type Shutdown struct {
	Delay    time.Duration // from /readyz turning off to the listeners closing
	Deadline time.Duration // from then to the closing of unfinished requests
}

// Load reads the file at path, the files that it names and the environment.
// The error has a line of text for each problem found.
func Load(path string) (*Config, error) { return LoadWatched(path, new(disk.Watch)) }

// LoadWatched is Load that adds every file that it needs to files, even if it fails.
func LoadWatched(path string, files *disk.Watch) (*Config, error) {
	files.Add(path)
	data, err := readText(path, maxFileBytes)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", text.Printable(path), err)
	}
	return parse(path, data, os.LookupEnv, files)
}

func parse(path string, data []byte, lookupEnv func(string) (string, bool), files *disk.Watch) (*Config, error) {
	src := &source{path: path, lookupEnv: lookupEnv, files: files, places: map[any]place{}, variables: map[string]string{}}
	root := src.document(data)
	if root == nil {
		return nil, src.err()
	}
	c := &Config{
		Proxy:    proxy.Options{Listeners: []proxy.Listener{{Address: "127.0.0.1:8080"}}},
		Admin:    Admin{Listen: "127.0.0.1:9090", Token: src.secretVariable(tokenVariable)},
		Shutdown: Shutdown{Deadline: DefaultDeadline},
		source:   src,
	}
	top := value{src, root, place{line: root.Line}}
	decodeConfig(top, c)
	if err := src.err(); err != nil {
		return nil, err
	}
	if err := c.WithSecret(make([]byte, 32)).Validate(); err != nil {
		return nil, c.Locate(err)
	}
	src.review(top, &c.Proxy)
	return c, nil
}

// WithSecret returns the proxy's options, with secret in the pools that have
// none of their own.
func (c *Config) WithSecret(secret []byte) proxy.Options {
	opts := c.Proxy
	opts.Pools = slices.Clone(opts.Pools)
	for i := range opts.Pools {
		if b := &opts.Pools[i].Balancer; b.Secret == nil {
			b.Secret = secret
		}
	}
	return opts
}

// resolve makes a path in the file relative to the file's folder.
func (s *source) resolve(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(s.path), path)
}

// input resolves the path of a file that the config is made from.
func (s *source) input(path string) string {
	path = s.resolve(path)
	s.files.Add(path)
	return path
}

// readText returns a file of at most limit bytes as UTF-8. Its errors leave
// the path out, which may be a secret written where its file's name belongs.
func readText(path string, limit int64) (data []byte, err error) {
	defer func() {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
	}()
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()

	tooLarge := fmt.Errorf("larger than the limit of %s", formatSize(limit))
	var buf bytes.Buffer
	if info, err := f.Stat(); err == nil {
		if info.Size() > limit && !info.IsDir() {
			return nil, tooLarge
		}
		buf.Grow(int(min(info.Size(), limit)) + bytes.MinRead)
	}
	limited := &io.LimitedReader{R: f, N: limit + 1}
	if _, err := buf.ReadFrom(text.NewReader(limited)); err != nil {
		return nil, err
	}
	if limited.N == 0 {
		return nil, tooLarge
	}
	return buf.Bytes(), nil
}
