package session

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Two machines talk over a simulated link, on a clock that is only a number. Each
// end keeps time by its machine's Plan, as a HAL would.

type end struct {
	Machine
	lastTX, lastRX time.Duration
	watchFrom      time.Duration // when the detection time was last shortened
	jitter         int64         // percent of the interval
	promised       time.Duration // the least detection time that the last packet allows
	failures       int
}

type flight struct {
	at     time.Duration
	to     int
	packet wire.Packet
}

type simulation struct {
	*rapid.T
	random  *rand.Rand
	now     time.Duration
	ends    [2]end
	flights []flight
	// In percent, and the longest delay.
	loss, repeats int
	delay         time.Duration
}

func drawConfig(t *rapid.T, passive bool) Config {
	interval := rapid.Map(rapid.Int64Range(10, 500), func(n int64) time.Duration { return time.Duration(n) * ms })
	return Config{
		Timers:     Timers{interval.Draw(t, "tx"), interval.Draw(t, "rx")},
		Multiplier: rapid.Uint8Range(2, 5).Draw(t, "multiplier"),
		Passive:    passive,
	}
}

func newSimulation(t *rapid.T) *simulation {
	s := &simulation{T: t, random: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))}
	s.ends[0].Machine = New(1, drawConfig(t, false))
	s.ends[1].Machine = New(2, drawConfig(t, rapid.Bool().Draw(t, "passive")))
	return s
}

func (s *simulation) send(i int, p wire.Packet) {
	_, discard := wire.Parse(p.Append(nil))
	if discard != wire.Accepted || p.Flags.Has(wire.Poll) && p.Flags.Has(wire.Final) ||
		p.State != wire.Up && p.DesiredMinTx < time.Second {
		s.Fatalf("sent %+v", p)
	}
	for copies := 1; copies > 0; copies-- {
		if s.random.IntN(100) >= s.loss {
			s.flights = append(s.flights, flight{
				s.now + ms + time.Duration(s.random.Int64N(int64(s.delay)+1)), 1 - i, p,
			})
		}
		if s.random.IntN(100) < s.repeats {
			copies++
		}
	}
	slices.SortStableFunc(s.flights, func(a, b flight) int { return cmp.Compare(a.at, b.at) })
}

// change applies an event to an end, and sends what that calls for.
func (s *simulation) change(i int, event func(*Machine) (final bool)) {
	e := &s.ends[i]
	before := e.Machine
	final := event(&e.Machine)
	if e.DetectionTime() < before.DetectionTime() {
		e.watchFrom = s.now
	}
	if before.State == wire.Up && e.State != wire.Up {
		e.failures++
	}
	if final {
		s.send(i, e.Final())
	} else if e.State != before.State && e.MaySend() {
		s.send(i, e.Packet())
	}
}

func (s *simulation) run(d time.Duration) {
	for until := s.now + d; s.now < until; s.now += ms {
		for len(s.flights) > 0 && s.flights[0].at <= s.now {
			f := s.flights[0]
			e := &s.ends[f.to]
			s.flights = s.flights[1:]
			if f.packet.YourDiscriminator != 0 && f.packet.YourDiscriminator != e.LocalDiscr {
				continue
			}
			e.lastRX = s.now
			e.promised = time.Duration(f.packet.DetectMult) * f.packet.DesiredMinTx
			if f.packet != e.Plan().Expect {
				s.change(f.to, func(m *Machine) bool { return m.Receive(f.packet) })
			}
		}
		for i := range s.ends {
			e := &s.ends[i]
			if detection := e.DetectionTime(); detection > 0 && s.now >= max(e.lastRX, e.watchFrom)+detection {
				if s.now-e.lastRX < e.promised {
					s.Fatalf("expired after %v of silence, though the peer was allowed %v", s.now-e.lastRX, e.promised)
				}
				s.change(i, func(m *Machine) bool {
					m.Expire()
					return false
				})
			}
			if interval := e.TxInterval(); interval > 0 && s.now >= e.lastTX+interval*time.Duration(100-e.jitter)/100 {
				s.send(i, e.Packet())
				e.lastTX = s.now
				e.jitter = s.random.Int64N(26)
			}
		}
	}
}

func (s *simulation) reconfigure(i int, c Config) {
	s.change(i, func(m *Machine) bool {
		m.Configure(c)
		return false
	})
}

func (s *simulation) expectAgreement() {
	for i, e := range s.ends {
		other := s.ends[1-i].Config
		if e.State != wire.Up || e.Poll == PollActive || e.TxInterval() != max(e.Config.TX, other.RX) ||
			e.DetectionTime() != time.Duration(other.Multiplier)*max(e.Config.RX, other.TX) {
			s.Fatalf("no agreement: %+v", s.ends)
		}
	}
}

func TestTheyConvergeOnceTheLinkHeals(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newSimulation(t)
		for range rapid.IntRange(1, 6).Draw(t, "spells") {
			s.loss = rapid.IntRange(0, 100).Draw(t, "loss")
			s.repeats = rapid.IntRange(0, 30).Draw(t, "repeats")
			s.delay = time.Duration(rapid.IntRange(0, 1500).Draw(t, "delay")) * ms
			i := rapid.IntRange(0, 1).Draw(t, "end")
			c := drawConfig(t, s.ends[i].Config.Passive)
			c.Shutdown = rapid.IntRange(0, 4).Draw(t, "shutdown") == 4
			if rapid.IntRange(0, 4).Draw(t, "restart") == 4 {
				s.ends[i].Machine = New(s.ends[i].LocalDiscr+2, c)
			}
			s.reconfigure(i, c)
			s.run(time.Duration(rapid.IntRange(1, 3000).Draw(t, "length")) * ms)
		}
		s.loss = 0
		s.repeats = 0
		s.delay = 0
		for i, e := range s.ends {
			e.Config.Shutdown = false
			s.reconfigure(i, e.Config)
		}
		s.run(12 * time.Second)
		s.expectAgreement()
	})
}

func TestChangesOfTimersNeverFlap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newSimulation(t)
		s.run(3 * time.Second)
		for range rapid.IntRange(1, 10).Draw(t, "changes") {
			i := rapid.IntRange(0, 1).Draw(t, "end")
			s.reconfigure(i, drawConfig(t, s.ends[i].Config.Passive))
			s.run(time.Duration(rapid.IntRange(0, 600).Draw(t, "pause")) * ms)
		}
		s.run(4 * time.Second)
		s.expectAgreement()
		if s.ends[0].failures+s.ends[1].failures > 0 {
			t.Fatalf("a healthy link flapped: %+v", s.ends)
		}
	})
}
