package sonic

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// newSession returns a session whose path is resolved.
func newSession(iface string) *session {
	s := &session{}
	s.Intent = hal.Intent{ID: 1, TX: 50 * time.Millisecond, RX: 70 * time.Millisecond, Multiplier: 4}
	s.Path = hal.Path{Peer: netip.MustParseAddr("192.0.2.2"), Interface: iface}
	s.route.Key = paths.Key{Port: hal.PortSingleHop}
	s.route.Location = hal.Location{
		Backend:   "sonic",
		Interface: "Ethernet0",
		VRF:       "Vrf1",
		Local:     netip.MustParseAddr("192.0.2.1"),
		PeerMAC:   [6]byte{2, 0, 0, 0, 0, 9},
	}
	return s
}

const asked = "local_addr 192.0.2.1 tx_interval 50 rx_interval 70 multiplier 4 multihop false type async_active"

func TestKeysAndFields(t *testing.T) {
	const tied = asked + " dst_mac 02:00:00:00:00:09"
	for name, test := range map[string]struct {
		peer      string
		fault     hal.Fault
		inherited key
		key       key
		fields    string
	}{
		"a port":                         {"192.0.2.2", hal.NoFault, "", "Vrf1:default:192.0.2.2", asked},
		"no neighbour":                   {"192.0.2.2", hal.NoNeighbor, "", "Vrf1:default:192.0.2.2", asked},
		"no route":                       {"192.0.2.2", hal.NoRoute, "", "", ""},
		"link-local":                     {"fe80::2", hal.NoFault, "", "default:Ethernet0:fe80::2", tied},
		"link-local without a neighbour": {"fe80::2", hal.NoNeighbor, "", "", ""},
		"an earlier agent's": {
			"192.0.2.2", hal.NoFault, "default:Ethernet0:192.0.2.2", "default:Ethernet0:192.0.2.2", tied,
		},
	} {
		k := newTestKeeper()
		k.inherited[test.inherited] = tied
		s := newSession("Ethernet0")
		s.Path.Peer = netip.MustParseAddr(test.peer)
		s.route.Fault = test.fault
		k.assign(s, k.again)
		if s.key != test.key || s.fields != test.fields {
			t.Errorf("%s gives %q with %q", name, s.key, s.fields)
		}
	}
}

func TestOnePeerOnTwoPortsHasTwoKeys(t *testing.T) {
	k := newTestKeeper()
	first := newSession("Ethernet0")
	second := newSession("Ethernet4")
	second.route.Interface = "Ethernet4"
	k.assign(first, k.again)
	k.assign(second, k.again)
	if first.key != "Vrf1:default:192.0.2.2" || second.key != "default:Ethernet4:192.0.2.2" {
		t.Errorf("the keys are %q and %q", first.key, second.key)
	}
}

func newTestKeeper() *keeper {
	k := newKeeper(&backend{
		db:     &databases{appl: &database{}},
		log:    slog.New(slog.DiscardHandler),
		events: make(chan hal.Event, 8),
	}, time.Minute)
	k.isPort = func(paths.Route) bool { return true }
	return k
}

// entry stands for an entry with our values, and row for any row.
var (
	entry = fields{"local_addr": "192.0.2.1"}
	row   = fields{"tx_interval": "999"}
)

// running is our session in a state.
func running(state wire.State) observation {
	return observation{mark: asked, applied: entry, row: row, state: state}
}

// A bench is a keeper with one session. Its commands are queued, and never sent.
type bench struct {
	*testing.T
	keeper  *keeper
	session *session
	ports   ports
}

func withBench(t *testing.T, test func(*bench)) {
	labtest.Bubble(t, func(t *testing.T) {
		k := newTestKeeper()
		s := newSession("")
		k.sessions[s.ID] = s
		k.assign(s, k.again)
		time.Sleep(settleTime)
		test(&bench{T: t, keeper: k, session: s})
	})
}

// step checks what the keeper writes when it sees something, and the trouble after.
func (b *bench) step(seen observation, want, trouble string) {
	b.Helper()
	b.keeper.watchForColdRestart(map[key]observation{b.session.key: seen}, b.ports)
	commands := b.keeper.reconcile(b.session.key, seen)
	b.keeper.raiseChanges(b.Context(), b.session, seen, nil)
	for len(b.keeper.events) > 0 {
		<-b.keeper.events
	}
	var writes []string
	for _, command := range commands {
		writes = append(writes, nameWrite(command))
	}
	if got := strings.Join(writes, " "); got != want || b.session.trouble != trouble {
		b.Fatalf("%+v gives %q and the trouble %q, want %q and %q", seen, got, b.session.trouble, want, trouble)
	}
}

func nameWrite(c command) string {
	switch {
	case c[0] == "HDEL":
		return "unmark"
	case c[len(c)-1] == deleting:
		return "delete"
	}
	return "set"
}

func TestAChangeWaitsForTheDeletion(t *testing.T) {
	withBench(t, func(b *bench) {
		b.session.settledAt = time.Now().Add(settleTime)
		old := observation{mark: "local_addr 192.0.2.1", applied: entry, row: row}
		b.step(old, "", "")
		time.Sleep(settleTime)
		b.step(old, "delete", "")
		b.step(observation{mark: deleting, queued: true, applied: entry, row: row}, "", "")
		b.step(observation{mark: deleting, row: row}, "", "")
		b.step(observation{mark: deleting}, "unmark", "")
		b.step(observation{}, "set", "")
	})
}

func TestOrchagentIsSlowOrFails(t *testing.T) {
	withBench(t, func(b *bench) {
		queued := observation{mark: b.session.fields, queued: true}
		taken := observation{mark: b.session.fields, applied: entry}
		b.step(observation{}, "set", "")
		b.step(queued, "", "")
		time.Sleep(createWait)
		b.step(queued, "", troubleNotTaken)
		b.step(taken, "", "")
		time.Sleep(createWait)
		b.step(taken, "", troubleNotMade)
		time.Sleep(retryPause)
		b.step(taken, "delete", troubleNotMade)
	})
}

// expectTold checks what the agent knows by now.
func (b *bench) expectTold(state wire.State, fault hal.Fault) {
	b.Helper()
	if s := b.session; s.report.State != state || s.location.Fault != fault {
		b.Fatalf("the agent knows %v at %+v, want %v and fault %d", s.report.State, s.location, state, fault)
	}
}

func TestAWarmRestartIsStaleForAWhile(t *testing.T) {
	withBench(t, func(b *bench) {
		cleared := observation{mark: asked, applied: entry}
		b.step(running(wire.Up), "", "")
		for _, seen := range []observation{cleared, running(wire.Down), running(wire.Init)} {
			b.step(seen, "", "")
			b.expectTold(wire.Up, hal.Stale)
			time.Sleep(2 * time.Second)
		}
		b.step(running(wire.Up), "", "")
		b.expectTold(wire.Up, hal.NoFault)
		b.step(running(wire.Down), "", "")
		b.expectTold(wire.Down, hal.NoFault)

		// The path dies during the restart.
		b.step(running(wire.Up), "", "")
		b.step(cleared, "", "")
		b.step(running(wire.Down), "", "")
		time.Sleep(handshakeLimit)
		b.step(running(wire.Down), "", "")
		b.expectTold(wire.Down, hal.NoFault)

		// The row never returns.
		b.step(running(wire.Up), "", "")
		b.step(cleared, "", "")
		time.Sleep(remindAfter)
		b.step(cleared, "set", "")
		b.step(cleared, "", "")
		b.expectTold(wire.Up, hal.Stale)
		time.Sleep(gapLimit - remindAfter)
		b.step(cleared, "delete", troubleNotMade)
		b.expectTold(wire.Down, hal.Refused)
	})
}

func TestAnAgentStartsDuringAWarmRestart(t *testing.T) {
	withBench(t, func(b *bench) {
		b.keeper.awaited = map[key]bool{b.session.key: true}
		b.step(observation{mark: asked, applied: entry}, "", "")
		if b.session.location.Fault != hal.Stale {
			b.Errorf("the session is at %+v", b.session.location)
		}
	})
}

func TestColdRestartsBackOff(t *testing.T) {
	withBench(t, func(b *bench) {
		leftOver := observation{row: row, state: wire.Up}
		b.step(running(wire.Up), "", "")
		for pause := firstPause; pause < 4*longestPause; pause *= 2 {
			b.step(leftOver, "", troubleRestarted)
			b.expectTold(wire.Down, hal.Refused)
			time.Sleep(min(pause, longestPause) - time.Millisecond)
			b.step(leftOver, "", troubleRestarted)
			time.Sleep(time.Millisecond)
			b.step(leftOver, "set", "")
			b.step(observation{mark: asked, queued: true, row: row, state: wire.Up}, "", "")
			b.expectTold(wire.Down, hal.NoFault)
		}
		time.Sleep(calmTime)
		b.step(observation{}, "", troubleRestarted)
		time.Sleep(firstPause)
		b.step(observation{}, "set", "")
	})
}

func TestNothingIsAskedBeforeThePortsAreMade(t *testing.T) {
	withBench(t, func(b *bench) {
		for _, starting := range []ports{{configured: true}, {}} {
			b.ports = starting
			for range 60 {
				b.step(observation{}, "", troubleRestarted)
				time.Sleep(time.Second)
			}
			b.ports = ports{configured: true, made: true}
			time.Sleep(firstPause)
			b.step(observation{}, "set", "")
		}
	})
}

func TestSoftwareModeGetsOneRequest(t *testing.T) {
	withBench(t, func(b *bench) {
		b.step(observation{}, "set", "")
		for range 3 {
			b.step(observation{mark: asked, applied: entry, software: true}, "", troubleSoftware)
			time.Sleep(time.Minute)
		}
	})
}

func TestAnotherProgramsSessionIsFollowed(t *testing.T) {
	withBench(t, func(b *bench) {
		b.step(observation{queued: true}, "", "")
		time.Sleep(createWait)
		b.step(observation{applied: entry}, "", troubleForeign)
		b.step(observation{applied: entry, row: row, state: wire.Up}, "", "")
		b.expectTold(wire.Up, hal.NoFault)
		if note := b.session.location.Note; !strings.Contains(note, "not ours") || !strings.Contains(note, "tx 999ms") {
			b.Errorf("the note is %q", note)
		}
		b.step(observation{applied: entry}, "", "")
		b.expectTold(wire.Up, hal.Stale)

		// Its owner deletes it, and we make our own.
		b.step(observation{row: row, state: wire.Up}, "", "")
		b.expectTold(wire.Down, hal.NoFault)
		time.Sleep(ownerWait)
		b.step(observation{}, "set", "")
	})
}

func TestAnotherProgramSetsOrDeletesOurKey(t *testing.T) {
	withBench(t, func(b *bench) {
		changed := running(wire.Up)
		changed.pending = fields{"multiplier": "9"}
		b.step(running(wire.Up), "", "")
		b.step(changed, "unmark", "")
		b.expectTold(wire.Up, hal.NoFault)

		b.keeper.intruded[b.session.key] = true
		b.step(running(wire.Up), "unmark", "")
		clear(b.keeper.intruded)

		b.step(running(wire.Up), "", "")
		b.step(observation{mark: asked}, "delete", "")
		b.expectTold(wire.Down, hal.NoFault)
		b.step(observation{mark: deleting}, "unmark", "")
		b.step(observation{}, "set", "")
	})
}

func TestAnEarlierAgentsSessionKeepsItsKeyWhileItRuns(t *testing.T) {
	withBench(t, func(b *bench) {
		tied := b.session.tiedKey()
		b.keeper.awaited = map[key]bool{tied: true}
		b.keeper.inherited[tied] = asked + b.session.macField()
		b.keeper.assign(b.session, b.keeper.again)
		b.step(running(wire.Up), "", "") // whose mark is not what we would ask for
		b.expectTold(wire.Up, hal.NoFault)
		b.step(observation{}, "", "")
		if b.session.key != b.session.routedKey() {
			b.Errorf("after a cold restart the key is %q", b.session.key)
		}
	})
}

func TestAStaleSessionShowsNoOldState(t *testing.T) {
	withBench(t, func(b *bench) {
		b.session.shown = true
		raise := func(state wire.State, outOfReach error) []hal.Event {
			b.keeper.raiseChanges(b.Context(), b.session, observation{state: state}, outOfReach)
			var events []hal.Event
			for len(b.keeper.events) > 0 {
				events = append(events, <-b.keeper.events)
			}
			return events
		}
		events := raise(wire.Up, nil)
		if len(events) != 2 || events[1].Packet.State != wire.Up {
			b.Fatalf("a session that comes Up gives %+v", events)
		}
		events = raise(wire.Down, errors.New("no answer"))
		if len(events) != 1 || events[0].Location.Fault != hal.Stale {
			b.Fatalf("the loss of Redis gives %+v", events)
		}
		events = raise(wire.Down, nil)
		if len(events) != 2 || events[0].Packet.State != wire.Down || events[1].Location.Fault != hal.NoFault {
			b.Fatalf("its return gives %+v, want the new state first", events)
		}
	})
}

func TestRefusals(t *testing.T) {
	for why, intent := range map[string]hal.Intent{
		"shutdown":             {Shutdown: true},
		"static discriminator": {PeerDiscriminator: 5},
		"min-ttl":              {MinTTL: 250},
		"whole milliseconds":   {RX: 3300 * time.Microsecond},
	} {
		if err := refusal(intent); !errors.Is(err, hal.ErrUnsupported) || !strings.Contains(err.Error(), why) {
			t.Errorf("%s gives %v", why, err)
		}
	}
	s := newSession("")
	s.MinTTL = 254
	s.MinTTLOptional = true
	labtest.Must(t, refusal(s.Intent))
	if note := s.note(nil); !strings.Contains(note, "254 is not enforced") {
		t.Errorf("a client's minimum TTL has the note %q", note)
	}
}

func TestABadDatabaseConfiguration(t *testing.T) {
	file := filepath.Join(t.TempDir(), "database_config.json")
	for content, want := range map[string]string{
		"{":  "read SONiC's database configuration",
		"{}": "does not say where APPL_DB is",
	} {
		labtest.Must(t, os.WriteFile(file, []byte(content), 0o600))
		_, err := openDatabases(file)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", content, err)
		}
	}
}

func TestACreateThatIsRefusedIsRepeatedEverMoreSeldom(t *testing.T) {
	withBench(t, func(b *bench) {
		taken := observation{mark: b.session.fields, applied: entry}
		trouble := ""
		for _, seconds := range []time.Duration{10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600} {
			b.step(observation{}, "set", trouble)
			trouble = troubleNotMade
			time.Sleep(createWait + (seconds-1)*time.Second)
			b.step(taken, "", trouble)
			time.Sleep(time.Second)
			b.step(taken, "delete", trouble)
			b.step(observation{mark: deleting}, "unmark", trouble)
		}
		b.step(observation{}, "set", trouble)
		b.step(running(wire.Up), "", "")
		if b.session.pause != 0 {
			t.Errorf("after a success the pause is %v", b.session.pause)
		}
	})
}

// linkLocal makes the bench's session one with a link-local peer, and asks for it.
func (b *bench) linkLocal(onPort bool) {
	b.keeper.isPort = func(paths.Route) bool { return onPort }
	b.session.Path.Peer = netip.MustParseAddr("fe80::2")
	b.keeper.assign(b.session, b.keeper.again)
	time.Sleep(settleTime)
	b.step(observation{}, "set", "")
}

// made is the bench's session as it was last asked for, and Up.
func (b *bench) made() observation {
	seen := running(wire.Up)
	seen.mark = b.session.fields
	seen.applied = nil
	return seen
}

func (b *bench) expectMAC(when string, want bool) {
	b.Helper()
	if s := b.session; strings.Contains(s.fields, "dst_mac") != want || s.key != "default:Ethernet0:fe80::2" {
		b.Errorf("%s it asks for %q with %q", when, s.key, s.fields)
	}
}

func TestALinkLocalPeerOnALAGIsLeftToOrchagent(t *testing.T) {
	withBench(t, func(b *bench) {
		b.linkLocal(false)
		b.expectMAC("on a LAG", false)
		time.Sleep(createWait)
		b.step(observation{mark: b.session.fields, applied: entry}, "", troubleTooOld)
	})
}

func TestAPeerWhoseMACChanges(t *testing.T) {
	for _, newer := range []bool{true, false} {
		withBench(t, func(b *bench) {
			changeMAC := func() {
				b.session.route.PeerMAC[5]++
				b.keeper.assign(b.session, b.keeper.again)
				time.Sleep(settleTime)
			}
			b.linkLocal(true)
			b.expectMAC("at first", true)
			first := b.made()
			b.step(first, "", "")
			changeMAC()
			b.step(first, "delete", "")
			b.step(observation{mark: deleting}, "unmark", "")
			b.step(observation{}, "set", "")
			b.expectMAC("after the change", false)
			if !newer {
				time.Sleep(createWait)
				b.step(observation{mark: b.session.fields, applied: entry}, "", "")
				b.expectMAC("of an older orchagent", true)
				return
			}
			second := b.made()
			b.step(second, "", "")
			changeMAC()
			b.step(second, "", "")
		})
	}
}
