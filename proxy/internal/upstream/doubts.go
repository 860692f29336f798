package upstream

import (
	"bytes"
	"hash/maphash"
	"slices"
	"sync/atomic"
	"time"
)

// A backend can answer a check and nothing else, as when it has lost its database.
// It is singled out once it has answered no request for silenceForKinds while it
// fails two kinds of path that others answer. A service with one URL has no second
// kind, so there it takes silenceForOne, and failuresForOne times the usual count.
// So it does where the path is the key, and others are never asked for its paths:
// it must then fail keptKinds kinds while they answer anything.
const (
	silenceForKinds = time.Second
	silenceForOne   = 10 * time.Second
	failuresForOne  = 10

	keptKinds = 8
)

// pathKind is a hash of a path without its query and without the segments that
// hold a digit, so that /users/7 and /users/8 are one kind. It is even.
type pathKind uint64

var kindSeed = maphash.MakeSeed()

func kindOf(target []byte) pathKind {
	path, _, _ := bytes.Cut(target, []byte("?"))
	var h maphash.Hash
	h.SetSeed(kindSeed)
	for segment := range bytes.SplitSeq(path, []byte("/")) {
		if !bytes.ContainsAny(segment, "0123456789") {
			_, _ = h.Write(segment)
		}
		_ = h.WriteByte('/')
	}
	return pathKind(h.Sum64() &^ 1)
}

// doubts holds the kinds of path that have failed lately, each with its lowest bit
// set if a backend has answered one since. A collision forgets the older kind. A
// pool has them only while it has a suspect, so that other requests pay nothing.
type doubts struct {
	kinds       [256]atomic.Uint64
	anyAnswered atomic.Bool // since the last failure

	answeredPage atomic.Pointer[page] // the latest of a kind that had failed
}

func (d *doubts) slot(k pathKind) *atomic.Uint64 { return &d.kinds[k>>56] }

func (d *doubts) failed(k pathKind) {
	d.slot(k).Store(uint64(k))
	d.anyAnswered.Store(false)
}

// answered reports whether this is the first answer to a kind since it failed.
func (d *doubts) answered(k pathKind) bool {
	if !d.anyAnswered.Load() {
		d.anyAnswered.Store(true)
	}
	slot := d.slot(k)
	return slot.Load() == uint64(k) && slot.CompareAndSwap(uint64(k), uint64(k)|1)
}

func (d *doubts) answeredSince(k pathKind) bool { return d.slot(k).Load() == uint64(k)|1 }

func (p *poolState) openDoubts() *doubts {
	for {
		if d := p.doubts.Load(); d != nil {
			return d
		}
		p.doubts.CompareAndSwap(nil, new(doubts))
	}
}

// closeDoubts drops them if no backend is suspected of anything but being unreachable.
func (p *poolState) closeDoubts() {
	if !slices.ContainsFunc(p.roster(), func(b *Backend) bool {
		s := b.suspicion.Load()
		return s != nil && !s.unreachable.Load()
	}) {
		p.doubts.Store(nil)
	}
}

// singledOut notes a failure of this kind, and reports whether the failures so far
// tell the suspect from the others. Any answer since they began was another's.
// It needs s.mu.
func (s *suspicion) singledOut(d *doubts, kind pathKind, enough int) bool {
	answered := 0
	for _, k := range s.kinds {
		if d.answeredSince(k) {
			answered++
		}
	}
	failsAll := len(s.kinds) == keptKinds && d.anyAnswered.Load()
	d.failed(kind)
	if !slices.Contains(s.kinds, kind) {
		s.kinds = append(s.kinds[max(len(s.kinds)-keptKinds+1, 0):], kind)
	}
	s.contrasted = answered >= 1 || failsAll
	silence := time.Since(s.since)
	return answered >= 2 && silence >= silenceForKinds ||
		s.contrasted && silence >= silenceForOne && s.failures >= failuresForOne*enough
}
