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
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// inherit loads the programs on the maps of a running pacer. It returns nil if
// there is none.
func inherit() (*bpfObjects, error) {
	running, err := findPacer()
	if errors.Is(err, errNoPacer) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if running.name != pacerProgramName() && running.name != pacerFilterName() {
		return nil, fmt.Errorf("the pacer is %q, not of version %d: %w", running.name, layoutVersion, errUnknownLayout)
	}
	maps, err := mapsOf(running.id)
	if err != nil {
		return nil, err
	}
	defer closeMaps(maps)
	return load(maps)
}

// A survivor is a session that was found in the kernel.
type survivor struct {
	hal.Session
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
	slices.SortStableFunc(found, func(x, y survivor) int { return cmp.Compare(y.Packet.State, x.Packet.State) })
	for _, s := range found {
		if err := b.Restore(s.Session, s.slot, s.hint); err != nil {
			return nil, err
		}
		b.survivors = append(b.survivors, s.Session)
	}
	return failures, b.prune()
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
	var slot uint32
	var record bpfRecord
	records := b.objects.BfdRecords.Iterate()
	for records.Next(&slot, &record) {
		var state bpfSession
		if err := b.objects.BfdSessions.LookupWithFlags(&slot, &state, ebpf.LookupLock); err != nil {
			return nil, nil, err
		}
		session, gatewayMAC := decodeRecord(&record)
		s := survivor{Session: session, slot: int(slot)}
		// The last agent may have died between the record and its command. Then
		// the slot is empty, or runs the session as it was before.
		if idOf(&state) == s.ID() {
			s.hint = b.hint(&state)
			if hal.EpochAfter(state.Failures, s.Epoch) {
				failures[state.Failure.Discriminator] = state.Failure
			}
		}
		if s.NextHop.Via.IsValid() {
			s.hint.PeerMAC = gatewayMAC // the frame may be to the gateway before
		}
		found = append(found, s)
	}
	return found, failures, records.Err()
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
			keys[*pathKey(e.Route.Key)] = true
			ids[networkOrder(s.ID())] = e.Route.Key.Valid()
			return nil
		})
	}
	return errors.Join(keepOnly(b.objects.BfdByPath, keys), keepOnly(b.objects.BfdById, ids))
}

// keepOnly deletes from an index of slots all keys but the live ones.
func keepOnly[K comparable](index *ebpf.Map, live map[K]bool) error {
	var stale []K
	var key K
	var slot uint32
	keys := index.Iterate()
	for keys.Next(&key, &slot) {
		if !live[key] {
			stale = append(stale, key)
		}
	}
	err := keys.Err()
	for i := range stale {
		err = errors.Join(err, ignoreAbsent(index.Delete(&stale[i])))
	}
	return err
}
