package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// These tests kill an agent, or a card, whose sessions have keys or run in a tunnel.

// A victim is an agent whose sessions run on the near host, in itself or on a card.
type victim struct {
	daemon
	prefix string // of its interfaces' names
	base   string // of its configuration
	// kill and revive act on the process that is on the near host.
	kill, revive func()
}

func onAgentAndCard(t *testing.T, test func(*rig, victim)) {
	t.Parallel()
	t.Run("agent", func(t *testing.T) {
		r := newRig(t, "ebpf")
		a := r.agent("")
		test(r, victim{daemon: a, base: timers, kill: func() { a.stop(syscall.SIGKILL) }, revive: func() { a.start() }})
	})
	t.Run("card", func(t *testing.T) {
		r := newRig(t, "ebpf")
		address := "unix:" + r.dir() + "/card.sock"
		v := victim{prefix: "pe1/", base: timers + fmt.Sprintf("cards: [{name: pe1, address: %q}]\n", address)}
		v.daemon = r.prepare(labtest.Host(r), "software", v.base)
		var card *lab.Process
		v.kill = func() { card.Kill() }
		v.revive = func() {
			card = r.start(r.near, exec.Command(v.Bin+"/bfd-agent", "linecard", "--hal", "ebpf", "--listen", address))
			r.awaitOutput(card, "ready")
		}
		v.revive()
		v.start()
		test(r, v)
	})
}

// birdChanges returns how often BIRD has logged that a session left Up.
func birdChanges(bird *speaker.BIRD) int {
	return strings.Count(bird.Output(), "changed state from Up")
}

// outlive kills the victim for a while, and checks that BIRD and the route to a peer
// notice nothing, and that a cut is detected afterwards.
func (v victim) outlive(bird *speaker.BIRD, count int, cut func()) {
	r := v.r
	r.Helper()
	v.steady("")
	r.awaitStates(bird, count, "up")
	monitor := r.start(r.near, exec.Command("ip", "monitor", "route"))
	v.kill()
	time.Sleep(absence)
	v.revive()
	v.steady("")
	v.outlast()
	v.neverFlapped("")
	if birdChanges(bird) > 0 || strings.Contains(monitor.Output(), "203.0.113.0") {
		r.Errorf("BIRD said:\n%s\nThe routes' changes were:\n%s", bird.Output(), monitor.Output())
	}
	v.awaitThat("", "in the kernel at full speed", func(s *api.Session) bool {
		return s.GetHal() == v.prefix+"ebpf" && s.GetProtocol().GetDetectionTime().AsDuration() == detection
	})
	cut()
	v.await("", down)
	r.eventually("BIRD to log the cut", func() bool { return birdChanges(bird) == count })
}

// withRoute returns a route by a peer, unless that is on a card. awaitOwnRoute waits for it.
func (v victim) withRoute(via string) string {
	if v.prefix != "" {
		return ""
	}
	return "routes: [{prefix: 203.0.113.0/24, via: " + via + "}]\n"
}

func (v victim) awaitOwnRoute(via string) {
	if v.prefix == "" {
		v.r.awaitRoute("203.0.113.0/24", via)
	}
}

var authTypes = []string{"simple", "keyed-md5", "meticulous-keyed-md5", "keyed-sha1", "meticulous-keyed-sha1"}

func TestKeysOutliveTheAgent(t *testing.T) {
	onAgentAndCard(t, func(r *rig, v victim) {
		ours := "sessions:\n"
		theirs := "debug {events};"
		var cables []*lab.Cable
		for i, kind := range authTypes {
			name := fmt.Sprintf("eth%d", i+1)
			cables = append(cables, r.link(name, i+1))
			// The second key is as long as its type allows. BIRD signs with it.
			long := "0123456789abcdefghij"[:16+i/3*4]
			ours += fmt.Sprintf("  - {peer: 192.0.%d.2, interface: %s, auth: {type: %s, key-id: 7, secret: sesame, "+
				"accept: [{key-id: 8, secret: %s}]}}\n", i+3, v.prefix+name, kind, long)
			theirs += fmt.Sprintf(`interface "%s" {%s authentication %s; password "%s" {id 8;}; `+
				`password "sesame" {id 7; generate to "2000-01-01 00:00:00";};}; neighbor 192.0.%d.1 dev "%[1]s";`,
				name, birdTimers, strings.ReplaceAll(kind, "-", " "), long, i+3)
		}
		bird := r.bird(r.far, theirs)
		v.reload(v.base + ours + v.withRoute("192.0.7.2"))
		v.steady("")
		v.awaitOwnRoute("192.0.7.2")

		// The agent comes back to a file in which the keys have changed places.
		rolled := regexp.MustCompile(`(key-id: 7, secret: sesame)(.*)(key-id: 8, secret: \w+)`).
			ReplaceAllString(ours, "$3$2$1")
		revive := v.revive
		v.revive = func() {
			r.must(v.Configure(v.base + rolled + v.withRoute("192.0.7.2")))
			revive()
			v.ctl("reload")
		}
		v.outlive(bird, len(authTypes), func() {
			for _, cable := range cables {
				r.must(cable.Cut())
			}
		})
		if strings.Contains(bird.Output(), "Authentication failed") {
			r.Errorf("BIRD has dropped packets:\n%s", bird.Output())
		}
	})
}

func TestAGoodbyeWithoutTheFileIsSigned(t *testing.T) {
	const defaults = "interfaces: [{name: eth0, auth: {type: meticulous-keyed-md5, key-id: 1, secret: sesame}}]\n"
	t.Parallel()
	for name, end := range map[string]func(a daemon){
		"cleanup":      func(a daemon) { a.r.must(a.r.start(a.Host, a.Command("--cleanup")).Wait()) },
		"a next agent": func(a daemon) { a.start() },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "ebpf")
			a := r.agent(timers + defaults + toFar)
			peer := r.peer(timers + defaults + toNear)
			a.steady("")
			peer.steady("")
			a.stop(syscall.SIGKILL)
			r.must(a.Configure(timers))
			end(a)
			peer.expectShutDown()
			if s := peer.session(""); s.GetCounters().GetDropped() != 0 {
				t.Errorf("the peer has dropped packets: %v", s)
			}
		})
	}
}

func TestAFloodOfWrongDigestsStarvesNoSession(t *testing.T) {
	const auth = "interfaces: [{name: eth0, auth: {type: keyed-sha1, key-id: 1, secret: sesame}}]\n"
	r := newRig(t, "ebpf")
	a := r.agent(timers + auth + toFar)
	peer := r.peer(timers + auth + toNear)
	s := a.steady("")
	var conn *net.UDPConn
	r.must(r.far.Do(func() (err error) {
		conn, err = net.DialUDP("udp4", nil, &net.UDPAddr{IP: net.ParseIP(near4), Port: 3784})
		return err
	}))
	defer conn.Close()
	raw, err := conn.SyscallConn()
	r.must(err)
	r.must(raw.Control(func(fd uintptr) { r.must(unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TTL, 255)) }))

	// The widest window lets a packet get as far as its digest. Its number is read off the wire.
	forged := wire.Decode(downPacket(s))
	forged.DetectMult = 255
	var signer wire.Authenticator
	signer.Continue(wire.Sequence{Next: r.nextSequence() + 100, NextKnown: true})
	wrong := signer.Append(nil, forged, wire.Auth{Type: wire.KeyedSHA1, Keys: []wire.Key{{ID: 1, Secret: "guess"}}})
	for end := time.Now().Add(2 * detection); time.Now().Before(end); {
		_, err := conn.Write(wrong)
		r.must(err)
	}
	r.contains(a.ctl("show", "backends"), "auth-failed")
	expectUndisturbed(a, peer)
}
