package mux

import (
	"maps"
	"slices"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// addCounters returns the counters of a session that ran in one place and then
// in another. LongestSilence belongs to the present detection timer alone.
func addCounters(earlier, later hal.Counters) hal.Counters {
	sum := later
	sum.Sent += earlier.Sent
	sum.Received += earlier.Received
	sum.Dropped += earlier.Dropped
	sum.Loss.Packets += earlier.Loss.Packets
	if sum.LastSent.IsZero() {
		sum.LastSent = earlier.LastSent
	}
	if sum.LastReceived.IsZero() {
		sum.LastReceived = earlier.LastReceived
	}
	if sum.LastDropped.IsZero() {
		sum.LastDropped = earlier.LastDropped
		sum.LastDiscard = earlier.LastDiscard
	}
	return sum
}

// withEarlier adds to the counters of a session's home those of its former places.
func (s *session) withEarlier(counters hal.Counters) hal.Counters {
	if s.past == nil {
		return counters
	}
	return addCounters(s.past.counters, counters)
}

// A reading is one session's part in a call of Counters.
type reading struct {
	session *session
	past    *past // as it was when its home was asked
	wireID  wire.Discriminator
}

// Counters implements hal.HAL. It asks the places side by side, and outside the lock.
func (m *Mux) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	all := make(map[wire.Discriminator]hal.Counters, len(ids))
	var asking sync.WaitGroup
	for home, readings := range m.readingsByHome(ids) {
		asking.Go(func() { m.read(home, readings, all) })
	}
	asking.Wait()
	return all
}

func (m *Mux) readingsByHome(ids []wire.Discriminator) map[*place][]reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	byHome := map[*place][]reading{}
	for _, id := range ids {
		s := m.sessions[id]
		if s == nil {
			continue
		}
		wireID, ok := s.home.wireID(s)
		if ok {
			byHome[s.home] = append(byHome[s.home], reading{s, s.past, wireID})
		}
	}
	return byHome
}

// read asks one place, and enters its answers into all under the lock.
func (m *Mux) read(home *place, readings []reading, all map[wire.Discriminator]hal.Counters) {
	ids := make([]wire.Discriminator, len(readings))
	for i, r := range readings {
		ids[i] = r.wireID
	}
	answers := home.Counters(ids)

	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range readings {
		s := r.session
		counters, counted := answers[r.wireID]
		switch {
		case s.past != r.past: // it moved while its place was asked
			all[s.id] = s.withEarlier(s.home.lastCounters(s))
		case counted:
			all[s.id] = s.withEarlier(counters)
		}
	}
}

// Usage implements hal.HAL. The host's backends come first, then the cards by name.
func (m *Mux) Usage() []hal.Usage {
	cards := m.sortedCards()
	ofCards := make([][]hal.Usage, len(cards))
	var asking sync.WaitGroup
	for i, card := range cards {
		asking.Go(func() { ofCards[i] = card.Usage() })
	}
	ofHost := m.hostUsage()
	asking.Wait()
	return append(ofHost, slices.Concat(ofCards...)...)
}

// hostUsage lists the listener only while it runs sessions. Its drops and samples
// always count as the first backend's, so that no counter ever goes back.
func (m *Mux) hostUsage() []hal.Usage {
	var all []hal.Usage
	for _, backend := range m.host.Backends {
		all = append(all, backend.Usage()...)
	}
	if m.host.Listener == nil {
		return all
	}
	listener := m.host.Listener.Usage()[0]
	for reason, count := range listener.Drops {
		all[0].Drops[reason] += count
	}
	all[0].Samples = append(all[0].Samples, listener.Samples...)
	if listener.Sessions > 0 {
		listener.Drops = nil
		listener.Samples = nil
		all = append(all, listener)
	}
	return all
}

func (m *Mux) sortedCards() []*place {
	m.mu.Lock()
	defer m.mu.Unlock()
	var cards []*place
	for _, name := range slices.Sorted(maps.Keys(m.cards)) {
		cards = append(cards, m.cards[name])
	}
	return cards
}
