package sonic

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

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

func TestKeysAndFields(t *testing.T) {
	const fields = "local_addr 192.0.2.1 tx_interval 50 rx_interval 70 multiplier 4 multihop false type async_active"
	for name, test := range map[string]struct {
		iface  string
		onPort bool
		fault  hal.Fault
		key    key
		fields string
	}{
		"a port": {
			"Ethernet0", true, hal.NoFault, "default:Ethernet0:192.0.2.2", fields + " dst_mac 02:00:00:00:00:09",
		},
		"a port without a neighbour": {"Ethernet0", true, hal.NoNeighbor, "", ""},
		"a LAG":                      {"PortChannel1", false, hal.NoFault, "Vrf1:default:192.0.2.2", fields},
		"no interface or neighbour":  {"", true, hal.NoNeighbor, "Vrf1:default:192.0.2.2", fields},
		"no route":                   {"", true, hal.NoRoute, "", ""},
	} {
		s := newSession(test.iface)
		s.route.Fault = test.fault
		s.describe(test.onPort)
		if s.key != test.key || s.fields != test.fields {
			t.Errorf("%s gives %q with %q", name, s.key, s.fields)
		}
	}
}

func TestADSCPIsTheUpperBitsOfTos(t *testing.T) {
	for dscp, want := range map[uint8]string{0: " tos 0", 46: " tos 184", 48: " type async_active"} {
		s := newSession("")
		s.DSCP = hal.NewDSCP(dscp)
		s.describe(true)
		if !strings.HasSuffix(s.fields, want) {
			t.Errorf("DSCP %d gives %q", dscp, s.fields)
		}
	}
}

func TestARunningSessionKeepsItsKey(t *testing.T) {
	s := newSession("")
	s.describe(true)
	before := s.key
	s.shown = true
	s.Path.Interface = "Ethernet0"
	s.describe(true)
	if s.key != before {
		t.Errorf("the key %q became %q when a client named the interface", before, s.key)
	}
}

// A bench is a keeper with one session. Its commands are queued, and never sent.
type bench struct {
	*testing.T
	keeper  *keeper
	session *session
}

func withBench(t *testing.T, test func(*bench)) {
	client := connect("unix", filepath.Join(t.TempDir(), "unused.sock"), 0)
	defer client.Close()
	synctest.Test(t, func(t *testing.T) {
		k := newKeeper(&backend{
			db:     &databases{appl: client},
			log:    slog.New(slog.DiscardHandler),
			events: make(chan hal.Event, 8),
		}, time.Minute)
		s := newSession("")
		s.describe(true)
		k.byKey[s.key] = s
		test(&bench{t, k, s})
	})
}

// step checks what the keeper writes when it sees something, and the trouble after.
func (b *bench) step(seen observation, want, trouble string) {
	b.Helper()
	pipe := b.keeper.db.appl.Pipeline()
	b.keeper.reconcile(b.Context(), pipe, b.session.key, seen)
	var writes []string
	for _, command := range pipe.Cmds() {
		writes = append(writes, nameWrite(command))
	}
	if got := strings.Join(writes, " "); got != want || b.session.trouble != trouble {
		b.Fatalf("%+v gives %q and the trouble %q, want %q and %q", seen, got, b.session.trouble, want, trouble)
	}
}

func nameWrite(command redis.Cmder) string {
	arguments := command.Args()
	switch {
	case command.Name() == "hdel":
		return "unmark"
	case arguments[len(arguments)-1] == deleting:
		return "delete"
	}
	return "set"
}

func TestAChangeWaitsForTheDeletion(t *testing.T) {
	withBench(t, func(b *bench) {
		b.session.settledAt = time.Now().Add(settleTime)
		old := observation{mark: "other fields", applied: true, row: true}
		b.step(old, "", "")
		time.Sleep(settleTime)
		b.step(old, "delete", "")
		b.step(observation{mark: deleting, queued: true, applied: true, row: true}, "", "")
		b.step(observation{mark: deleting, row: true}, "", "")
		b.step(observation{mark: deleting}, "unmark", "")
		b.step(observation{}, "set", "")
	})
}

func TestOrchagentIsSlowOrFails(t *testing.T) {
	withBench(t, func(b *bench) {
		queued := observation{mark: b.session.fields, queued: true}
		taken := observation{mark: b.session.fields, applied: true}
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

func TestRestartsOfOrchagentAndRedis(t *testing.T) {
	withBench(t, func(b *bench) {
		b.step(observation{mark: b.session.fields, applied: true, row: true}, "", "")
		b.step(observation{mark: b.session.fields, applied: true}, "set", "")
		b.step(observation{row: true}, "set", "") // the row is ours, though the mark is lost
	})
}

func TestOtherSessionsAreLeftAlone(t *testing.T) {
	withBench(t, func(b *bench) {
		for _, foreign := range []observation{{applied: true}, {queued: true}, {row: true}} {
			b.step(foreign, "", troubleForeign)
		}
		b.keeper.awaited = map[key]bool{b.session.key: true}
		b.step(observation{mark: "an earlier agent's fields", applied: true, row: true}, "", "")
	})
}

func TestAStaleSessionShowsNoOldState(t *testing.T) {
	withBench(t, func(b *bench) {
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
	labtest.Must(t, refusal(newSession("").Intent))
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
