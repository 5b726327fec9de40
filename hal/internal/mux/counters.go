package mux

import (
	"maps"
	"slices"
	"sync"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// lastCounters returns a session's counters without waiting for a card.
func (p *place) lastCounters(id wire.Discriminator) hal.Counters {
	if p.card != nil {
		return p.card.LastCounters(id)
	}
	return p.Counters([]wire.Discriminator{id})[id]
}

// addCounters returns the counters of a session that ran in one place and then
// in another. LongestSilence belongs to the present detection timer alone.
func addCounters(earlier, later hal.Counters) hal.Counters {
	sum := later
	sum.Sent += earlier.Sent
	sum.Received += earlier.Received
	sum.Dropped += earlier.Dropped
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

// Counters implements hal.HAL. It asks the places side by side, and outside the lock.
func (m *Mux) Counters(ids []wire.Discriminator) map[wire.Discriminator]hal.Counters {
	byHome, pastsBefore := m.groupByHome(ids)
	all := make(map[wire.Discriminator]hal.Counters, len(ids))
	var allMu sync.Mutex
	var asking sync.WaitGroup
	for home, ids := range byHome {
		asking.Go(func() {
			counters := home.Counters(ids)
			allMu.Lock()
			defer allMu.Unlock()
			maps.Copy(all, counters)
		})
	}
	asking.Wait()

	m.mu.Lock()
	defer m.mu.Unlock()
	for id, before := range pastsBefore {
		s := m.sessions[id]
		if s == nil || s.past == nil {
			continue
		}
		if s.past != before {
			all[id] = s.withEarlier(s.home.lastCounters(id)) // it moved while its place was asked
		} else if counters, ok := all[id]; ok {
			all[id] = s.withEarlier(counters)
		}
	}
	return all
}

// groupByHome sorts sessions by place, and returns the past of each.
func (m *Mux) groupByHome(ids []wire.Discriminator) (map[*place][]wire.Discriminator, map[wire.Discriminator]*past) {
	m.mu.Lock()
	defer m.mu.Unlock()
	byHome := map[*place][]wire.Discriminator{}
	pasts := map[wire.Discriminator]*past{}
	for _, id := range ids {
		if home := m.homeLocked(id); home != nil {
			byHome[home] = append(byHome[home], id)
		}
		if s := m.sessions[id]; s != nil {
			pasts[id] = s.past
		}
	}
	return byHome, pasts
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
