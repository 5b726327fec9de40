package e2e

import (
	"net"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

// These tests are about SONiC's restarts, and its other users.

const routedKey = "default:default:192.0.2.2"

func (s *sonic) expectWrites(want int) {
	s.Helper()
	if got := s.orchagent.writes(); got != want {
		s.Errorf("orchagent has taken %d sets and deletes, want %d", got, want)
	}
}

func (a daemon) awaitNote(peer, note string) {
	a.r.Helper()
	a.awaitThat(peer, "noted as "+note, func(s *api.Session) bool {
		return strings.Contains(s.GetHalReason(), note)
	})
}

func TestSONiCRestartsWarmAndCold(t *testing.T) {
	s := newSONiC(t, toFar+aRoute)
	s.birdPeer()
	s.awaitRoute("203.0.113.0/24", far4)
	routes := s.start(s.near, exec.Command("ip", "-4", "monitor", "route"))
	replay := s.orchagent.restartWarm(t.Context())
	s.a.explains(far4, "warm restart")
	s.asic.outlast()
	replay()
	s.a.await(far4, up)
	s.a.neverFlapped("")
	s.expectWrites(1)
	if strings.Contains(routes.Output(), "Deleted") {
		t.Errorf("a warm restart has withdrawn a route:\n%s", routes.Output())
	}

	s.orchagent.stopCold(t.Context())
	s.a.explains(far4, "swss is starting")
	s.awaitOutput(routes, "Deleted 203.0.113.0/24")
	time.Sleep(2 * time.Second) // in which the agent looks twice more
	if keys := s.database(0).Keys(t.Context(), "*").Val(); len(keys) > 0 {
		t.Errorf("before there are ports, APPL_DB has %q", keys)
	}
	s.startOrchagent()
	s.awaitRoute("203.0.113.0/24", far4)
	s.expectWrites(1)
}

func TestSONiCWithoutOffload(t *testing.T) {
	s := newSwitch(t, toFar)
	s.orchagent.set(&s.orchagent.noOffload, true)
	s.a.start().explains(far4, "software table")
	s.a.stop(syscall.SIGTERM)
	s.eventually("the software table to be empty", func() bool {
		return s.orchagent.state.Exists(t.Context(), softwareRow(routedKey)).Val() == 0
	})
	s.expectWrites(2)
}

func TestSONiCSharesAKey(t *testing.T) {
	for name, share := range map[string]func(*sonic){
		"TheOtherIsFirst": func(s *sonic) {
			s.produce(routedKey, "150")
			s.asic.steady(far4)
			s.a.start().await(far4, up)
			s.a.awaitNote(far4, "not ours to set: the ASIC has tx 150ms")
			s.a.reload("")
			s.a.stop(syscall.SIGTERM)
		},
		"TheOtherIsLaterWithTheSameValues": func(s *sonic) {
			s.a.start().await(far4, up)
			s.produce(routedKey, "100")
			s.a.awaitNote(far4, "another program")
			s.a.neverFlapped(far4)
			s.a.stop(syscall.SIGTERM)
		},
		"TheOtherComesWhileNoAgentRuns": func(s *sonic) {
			s.a.start().await(far4, up)
			s.a.stop(syscall.SIGKILL)
			s.produce(routedKey, "150")
			s.must(s.start(s.near, s.a.Command("--cleanup")).Wait())
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSwitch(t, toFar)
			s.birdPeer()
			share(s)
			s.asic.outlast()
			s.asic.neverFlapped(far4)
			if marks := s.database(0).HKeys(t.Context(), "BFD_AGENT_SESSIONS").Val(); len(marks) > 0 {
				t.Errorf("%q still bear our mark", marks)
			}
		})
	}
}

func TestSONiCAdoptsWhatAnEarlierReleaseLeft(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		s := newSwitch(t, "client-grace: 1s\nsessions: [{peer: 192.0.2.2, interface: eth0}, {peer: '2001:db8::2'}]\n")
		s.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: '2001:db8::1'}]")
		s.a.of(old).start().await("", up)
		s.asic.steady("")
		held := s.orchagent.holds()
		key := routedKey
		if old.name == "first" {
			key = "default:eth0:192.0.2.2"
		}
		s.contains(held, key, "default:default:2001:db8::2")
		s.a.stop(syscall.SIGUSR2)

		s.a.upgraded().start().await("", up)
		s.asic.outlast()
		s.asic.outlast() // past the grace time
		s.asic.neverFlapped("")
		s.a.neverFlapped("")
		s.expectWrites(2)

		// A session that has to be made again anyway is no longer tied to its port.
		s.a.reload("defaults: {tx: 150ms, multiplier: 6}\n" + toFar)
		s.awaitASIC(routedKey, true)
		s.a.stop(syscall.SIGTERM)
		s.awaitASIC("local_addr", false)
	})
}

// A static session, which leaves the file and returns, stands in for that of a daemon.
func TestSONiCKeepsSessionsWhileZebraIsAway(t *testing.T) {
	const noGrace = "client-grace: 0s\n"
	s := newSwitch(t, noGrace+toFar)
	s.peer(timers + "sessions: [{peer: 192.0.2.1}]")
	s.a.Flags = append(s.a.Flags, "--frr-zebra", "unix:"+s.a.Dir+"/absent.api")
	s.a.start().await("", up)
	s.asic.steady("")
	s.a.stop(syscall.SIGUSR2)

	s.must(s.a.Configure(timers + noGrace))
	s.a.start()
	s.asic.outlast()
	s.asic.outlast() // past the pass in which the grace time would end
	s.a.reload(timers + noGrace + toFar)
	s.a.await("", up)
	s.asic.neverFlapped("")
	s.expectWrites(1)
}

// BGP runs between the switch's host and the one beyond its interface, and BFD between the
// ASIC and the far host, which has the same addresses.
func TestSONiCServesBGPThroughZebra(t *testing.T) {
	s := newSwitch(t, "")
	s.run(s.near, "ip neigh del 192.0.2.2 dev eth0")
	s.must(s.beyond.AddAddresses("eth0", far4+"/24", far6+"/64"))
	var strays []net.PacketConn
	for _, port := range []string{":3784", ":4784"} {
		s.must(s.beyond.Do(func() error {
			conn, err := net.ListenPacket("udp", port)
			if err == nil {
				strays = append(strays, conn)
				t.Cleanup(func() { _ = conn.Close() })
			}
			return err
		}))
	}
	multihop := func(neighbor string) string {
		return strings.ReplaceAll(" N remote-as external\n N timers connect 1\n N ebgp-multihop 5\n N bfd\n",
			"N", "neighbor "+neighbor)
	}
	ours := s.suite(s.near, installedFRR)
	s.a.Flags = append(s.a.Flags, "--frr-zebra", "unix:"+ours.Socket())
	s.a.start()
	peer := s.peer(timers + "sessions: [{peer: 192.0.2.1}, {peer: '2001:db8::1', multihop: true}]")
	s.suite(s.beyond, installedFRR).launch("bgpd",
		oneNeighbor(2, 1)+multihop(near6)+" neighbor "+near4+" passive\n neighbor "+near6+" passive\n")
	ours.launch("bgpd", oneNeighbor(1, 2)+multihop(far6))
	watched := adjacency{daemon: "bgpd", command: "show bgp neighbors", up: "Status: Up"}
	ours.await(established, 2)
	ours.await(watched, 2)
	s.a.awaitNote(far6, "is not enforced")
	peer.steady("")

	before := ours.changes()
	writes := s.orchagent.writes()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2} {
		s.a.stop(signal)
		s.a.start().awaitClients("frr-bgpd", "frr-bgpd")
		s.a.await("", up)
	}
	peer.outlast()
	s.expectWrites(writes)
	if after := ours.changes(); !slices.Equal(before, after) {
		t.Errorf("BGP has noticed a restart: %q", after)
	}

	s.must(s.cable.Cut())
	s.eventually("BGP to follow the ASIC", func() bool {
		return len(adjacencyLoss.FindAllString(strings.Join(ours.changes()[len(before):], "\n"), -1)) >= 2
	})
	for _, conn := range strays {
		s.must(conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond)))
		if _, from, err := conn.ReadFrom(make([]byte, 64)); err == nil {
			t.Errorf("the host has sent a BFD packet from %v", from)
		}
	}
}
