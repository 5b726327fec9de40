package process

import (
	"context"
	"hash/maphash"
	"log/slog"
	"sync"
	"time"
)

// One message about one session, or about none, is logged floodLimit times in floodWindow at most.
// That is more than a session can flap.
const (
	floodLimit  = 100
	floodWindow = 10 * time.Second
	// maxSubjects is how many are counted in one window. Those past it are counted as one.
	maxSubjects = 1 << 19
)

// A floodGuard is a handler that leaves out the lines past floodLimit, and then says how many.
type floodGuard struct {
	slog.Handler
	seed maphash.Seed

	mu      sync.Mutex
	counts  map[uint64]int // by subject; nil while no window is open
	leftOut map[string]int // by message
}

func newFloodGuard(next slog.Handler) *floodGuard {
	return &floodGuard{Handler: next, seed: maphash.MakeSeed()}
}

func (g *floodGuard) Handle(ctx context.Context, r slog.Record) error {
	admitted := g.admit(g.subjectOf(r), r.Message)
	if !admitted {
		return nil
	}
	return g.Handler.Handle(ctx, r)
}

// subjectOf hashes a line's message, and what names its session.
func (g *floodGuard) subjectOf(r slog.Record) uint64 {
	var hash maphash.Hash
	hash.SetSeed(g.seed)
	_, _ = hash.WriteString(r.Message) // it cannot fail
	r.Attrs(func(a slog.Attr) bool {
		switch a.Key {
		case "peer", "interface", "member", "vrf", "path", "discriminator":
			_, _ = hash.WriteString(a.Value.String())
		}
		return true
	})
	return hash.Sum64()
}

func (g *floodGuard) admit(subject uint64, message string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.counts == nil {
		g.counts = map[uint64]int{}
		g.leftOut = map[string]int{}
		time.AfterFunc(floodWindow, g.closeWindow)
	}
	if len(g.counts) >= maxSubjects && g.counts[subject] == 0 {
		subject = 0
	}
	g.counts[subject]++
	if g.counts[subject] > floodLimit {
		g.leftOut[message]++
		return false
	}
	return true
}

func (g *floodGuard) closeWindow() {
	g.mu.Lock()
	leftOut := g.leftOut
	g.counts = nil
	g.leftOut = nil
	g.mu.Unlock()
	for message, lines := range leftOut {
		slog.New(g.Handler).Warn("a message came too often, and was left out", "message", message, "lines", lines)
	}
}
