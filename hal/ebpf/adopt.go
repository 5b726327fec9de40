package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/growmap"
	"github.com/bfd-agent/bfd-agent/hal/internal/heldkeys"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// An inheritance is what an earlier agent left: maps of our layout, or of the first, or neither.
type inheritance struct {
	maps  map[string]*ebpf.Map
	first *firstLayout // on maps, if they are of that layout
}

// findInheritance opens the maps of a running pacer.
func findInheritance() (inheritance, error) {
	running, err := findPacer()
	if errors.Is(err, errNoPacer) {
		return inheritance{}, nil
	}
	if err != nil {
		return inheritance{}, err
	}
	if !hasLayout(running, layoutVersion) && !hasLayout(running, 1) {
		return inheritance{}, fmt.Errorf("the pacer is %q, not of version %d or earlier: %w",
			running.Name, layoutVersion, errUnknownLayout)
	}
	var left inheritance
	left.maps, err = mapsOf(running.ID)
	if err == nil && hasLayout(running, 1) {
		left.first, err = newFirstLayout(left.maps)
	}
	return left, err
}

// load loads the programs, on the inherited maps if they fit.
func (i inheritance) load(spec *ebpf.CollectionSpec) (*bpfObjects, error) {
	if i.first != nil {
		return load(spec, nil)
	}
	return load(spec, i.maps)
}

// A survivor is a session that was found in the kernel.
type survivor struct {
	record
	slot int
	hint paths.Route
}

// latchedFailures holds, by discriminator as the kernel writes it, the failures
// that had latched by the time of adoption and that no agent has acted on.
type latchedFailures map[uint32]bpfEvent

// supersedes reports whether e, from the ring, is one of the failures over again
// or happened before it.
func (l latchedFailures) supersedes(e bpfEvent) bool {
	failure, ok := l[e.Discriminator]
	return ok && e.Time <= failure.Time
}

// adopt enters the kernel's sessions into the table.
//
// No failure can be missed. One that latches before its session is read is taken
// from there, whether or not it was ever put into the ring. One that latches
// later goes into the ring, which was emptied before.
func (b *backend) adopt() (latchedFailures, error) {
	b.pacer.drain()
	b.emptyRing()
	found, failures, err := b.readSessions()
	if err != nil {
		return nil, err
	}
	if err := b.adoptKeys(found); err != nil {
		return nil, err
	}
	slices.SortStableFunc(found, func(x, y survivor) int { return cmp.Compare(y.Packet.State, x.Packet.State) })
	for _, s := range found {
		if err := b.Restore(s.Session, s.slot, s.hint); err != nil {
			return nil, err
		}
		s.Auth = heldkeys.Withhold(s.Auth)
		b.survivors = append(b.survivors, s.Session)
	}
	return failures, b.prune()
}

// adoptKeys gives each survivor the keys that its record names.
func (b *backend) adoptKeys(found []survivor) error {
	ringOf := map[int]int{}
	for _, s := range found {
		if s.hasKeys {
			ringOf[s.slot] = s.keyring
		}
	}
	auths, err := b.keys.adopt(ringOf)
	for i, s := range found {
		if s.hasKeys {
			found[i].Auth = auths[s.keyring]
		}
	}
	return err
}

// emptyRing drops the events that were meant for an earlier agent. Packets are
// raised again once their session is installed anew.
func (b *backend) emptyRing() {
	b.ring.SetDeadline(time.Now())
	var stale ringbuf.Record
	for b.ring.ReadInto(&stale) == nil {
		continue
	}
	b.ring.SetDeadline(time.Time{})
}

func (b *backend) readSessions() ([]survivor, latchedFailures, error) {
	var found []survivor
	failures := latchedFailures{}
	for slot := range b.tables.records.Chunks() * growmap.ChunkSize {
		var stored bpfRecord
		if err := b.tables.records.Get(slot, &stored); err != nil {
			return nil, nil, err
		}
		s := survivor{record: decodeRecord(&stored), slot: slot}
		if s.ID() == 0 {
			continue
		}
		state, err := b.readSettled(slot)
		if err != nil {
			return nil, nil, err
		}
		// The last agent may have died between the record and its command. Then
		// the slot is empty, or runs the session as it was before.
		if idOf(&state) == s.ID() {
			s.hint = b.hint(&state)
			if hal.EpochAfter(state.Failures, s.Epoch) && state.Failure.Epoch == state.Failures {
				failures[state.Failure.Discriminator] = state.Failure
			}
		}
		if s.NextHop.Via.IsValid() {
			s.hint.PeerMAC = s.gatewayMAC // the frame may be to the gateway before
		}
		found = append(found, s)
	}
	return found, failures, nil
}

// readSettled reads a session until its failure reads the same twice. No lock keeps one
// from latching meanwhile. One that has yet to get its epoch is still to go into the ring.
func (b *backend) readSettled(slot int) (state bpfSession, err error) {
	for {
		before := state.Failure
		err = b.tables.sessions.Get(slot, &state)
		if err != nil || state.Failure == before {
			return state, err
		}
	}
}

// idOf returns the discriminator of the session that runs in a slot, or zero.
func idOf(state *bpfSession) wire.Discriminator {
	return wire.Decode(state.Program.Packet.Bytes[:]).MyDiscriminator
}

// hint returns what a running session's frame tells of its route.
func (b *backend) hint(state *bpfSession) paths.Route {
	if state.Program.Key.Port == 0 {
		return paths.Route{}
	}
	key := keyOf(state.Program.Key)
	r := paths.Route{Key: key, Link: int(state.Program.Ifindex)}
	r.Local = key.Local
	r.PeerMAC = [6]byte(state.Program.Header[:])
	switch key.Port {
	case hal.PortMultihop:
		r.Table = key.Scope
		r.FoundLink = r.Link
	case hal.PortSingleHop:
		link, _ := b.network.Link(key.Scope)
		r.Interface = link.Name
		r.Table = link.VRF
		r.FoundLink = key.Scope
	}
	return r
}

// prune drops the keys of paths that moved or were lost while no agent was there.
func (b *backend) prune() error {
	keys := map[bpfPathKey]bool{}
	ids := map[uint32]bool{}
	for _, s := range b.survivors {
		_ = b.With(s.ID(), func(e *paths.Entry) error { // it was just restored
			for _, key := range pathKeys(e.Route()) {
				keys[key] = true
			}
			ids[networkOrder(s.ID())] = e.Route().Key.Valid()
			return nil
		})
	}
	return errors.Join(b.tables.byPath.KeepOnly(keys), b.tables.byID.KeepOnly(ids))
}
