package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"kwise/internal/disk"
)

// file is a pair of files in one Set. Its Slot is handed on from set to set,
// since a backend's settings can outlast a reload.
type file struct {
	Pair
	*Slot
	loaded *tls.Certificate // by Load
	watch  disk.Watch
}

// Load reads a pair of files. It returns the slot that will follow them from
// Commit on, and what they hold now.
func (s *Set) Load(pair Pair) (*Slot, *tls.Certificate, error) {
	same := func(f *file) bool { return f.Pair == pair }
	if i := slices.IndexFunc(s.files, same); i >= 0 {
		return s.files[i].Slot, s.files[i].loaded, nil
	}
	f := &file{Pair: pair, Slot: new(Slot)}
	if i := slices.IndexFunc(s.before.files, same); i >= 0 {
		f.Slot = s.before.files[i].Slot
	}
	f.watch.Add(pair.CertFile)
	f.watch.Add(pair.KeyFile)
	var err error
	if f.loaded, _, err = pair.read(); err != nil {
		return nil, nil, err
	}
	s.files = append(s.files, f)
	return f.Slot, f.loaded, nil
}

func (f *file) commit() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.install(f.loaded)
}

// poll rereads the files if they have changed, or could not be used last time:
// the cause may have been their owner, or a want of descriptors.
func (f *file) poll(ctx context.Context, log *slog.Logger) {
	changed := f.watch.Changed()
	if !changed && f.problem.Load() == nil {
		return
	}
	old := f.cert.Load()
	cert, err := f.readWhole()
	if now := time.Now(); err == nil && !current(cert.Leaf, now) && current(old.Leaf, now) {
		err = fmt.Errorf("%s is valid only from %s to %s", f.CertFile, stamp(cert.Leaf.NotBefore), stamp(cert.Leaf.NotAfter))
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case ctx.Err() != nil: // a later set has the slot
	case err == nil:
		f.install(cert)
		log.Info("certificate reread", "certificate", f.CertFile, "expires", stamp(cert.Leaf.NotAfter))
	case changed:
		f.problem.Store(&err)
		log.Error("certificate not reread; the previous one stays in use", "certificate", f.CertFile, "error", err)
	}
}

func current(leaf *x509.Certificate, now time.Time) bool {
	return !now.Before(leaf.NotBefore) && !now.After(leaf.NotAfter)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
