// Package state keeps the pools' draws and drains in a file, so that they outlast
// a restart.
package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"kwise/balancer"
	"kwise/internal/disk"
	"kwise/internal/text"
)

const (
	fileName = "state.json"
	version  = 1
	maxBytes = 64 << 20
)

// Pools holds each pool's memory, by its name.
type Pools map[string]balancer.Memory

// document is the file's format.
type document struct {
	Version int   `json:"version"`
	Pools   Pools `json:"pools"`
}

// File is the state of one process. It is not safe for concurrent use.
type File struct {
	path  string
	saved []byte
}

// In returns the file of a state folder, and touches neither.
func In(folder string) *File { return &File{path: filepath.Join(folder, fileName)} }

// Read returns no pools if there is no file.
func (f *File) Read() (Pools, error) {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(text.NewReader(file), maxBytes+1))
	var pools Pools
	if err == nil {
		pools, err = parse(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w. To start without its draws and drains, remove the file", f.path, err)
	}
	return pools, nil
}

func parse(data []byte) (Pools, error) {
	if len(data) > maxBytes {
		return nil, fmt.Errorf("larger than the limit of %d MiB", maxBytes>>20)
	}
	// A later version's fields are no damage, so the version is read first.
	var head struct{ Version int }
	if json.Unmarshal(data, &head) == nil && head.Version > version {
		return nil, fmt.Errorf("a later release wrote it as version %d, and this one reads version %d", head.Version, version)
	}
	var doc document
	if err := json.Unmarshal(data, &doc); err != nil {
		return nil, fmt.Errorf("damaged: %w", err)
	}
	if doc.Version != version || doc.Pools == nil {
		return nil, errors.New(`damaged: it lacks "version" or "pools"`)
	}
	// A field whose name is damaged would otherwise be lost in silence.
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	if err := strict.Decode(new(document)); err != nil {
		return nil, fmt.Errorf("damaged: %w", err)
	}
	for name, memory := range doc.Pools {
		if err := memory.Validate(); err != nil {
			return nil, fmt.Errorf("damaged: pool %.100q: %w", name, err)
		}
	}
	return doc.Pools, nil
}

// Save returns once pools are on the disk. It writes only what differs from its
// last success.
func (f *File) Save(pools Pools) error {
	data, err := json.MarshalIndent(document{version, pools}, "", "  ")
	if data = append(data, '\n'); err != nil || bytes.Equal(data, f.saved) {
		return err
	}
	if err := disk.Replace(f.path, data, 0o600); err != nil {
		return err
	}
	f.saved = data
	return nil
}

// Of returns the memories of pools.
func Of(pools []*balancer.Pool) Pools {
	memories := Pools{}
	for _, p := range pools {
		memories[p.Name()] = p.Memory()
	}
	return memories
}

// Restore gives each pool the memory of its name, if there is one.
func (m Pools) Restore(pools []*balancer.Pool) error {
	for _, p := range pools {
		if memory, ok := m[p.Name()]; ok {
			if err := p.Restore(memory); err != nil {
				return fmt.Errorf("pool %q: %w", p.Name(), err)
			}
		}
	}
	return nil
}
