package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	everyKind = `sessions:
  - {peer: 192.0.2.2}
  - {peer: "2001:db8::2", interface: eth0, role: passive}
  - {peer: "fe80::2%eth0", local: "fe80::1"}
  - {peer: 198.51.100.2, local: 198.51.100.1, multihop: true}
  - {peer: "2001:db8:1::2", local: "2001:db8:1::1", multihop: true}
`
	birdTimers = "interval 100 ms; multiplier 6;"
	frrTimers  = "  receive-interval 100\n  transmit-interval 100\n  detect-multiplier 6\n"
)

type router interface {
	States() (map[string]string, error)
}

func (r *rig) bird(host *lab.Host, bfd string, others ...string) *speaker.BIRD {
	r.Helper()
	labtest.NeedPrograms(r, "bird", "birdc")
	b, err := speaker.StartBIRD(host, r.dir(), bfd, others...)
	r.must(err)
	r.watchOver("bird", b.Process)
	return b
}

func (r *rig) birdPeer() *speaker.BIRD {
	r.Helper()
	return r.bird(r.far, `interface "*" {`+birdTimers+`}; neighbor 192.0.2.1 dev "eth0";`)
}

type frr struct {
	speaker.FRR
	r *rig
}

func (r *rig) frr(host *lab.Host) frr {
	r.Helper()
	labtest.NeedRoot(r)
	labtest.NeedPrograms(r, "zebra", "vtysh")
	f := frr{speaker.FRR{Host: host, Dir: r.dir()}, r}
	f.start("zebra", "")
	return f
}

func (f frr) start(daemon, config string, flags ...string) *lab.Process {
	f.r.Helper()
	p, err := f.Start(daemon, config, flags...)
	f.r.must(err)
	return f.r.watchOver(daemon, p)
}

func (r *rig) awaitStates(peer router, count int, state string) {
	r.Helper()
	r.eventually(fmt.Sprintf("%d sessions to be %s at the peer", count, state), func() bool {
		states, err := peer.States()
		r.must(err)
		n := 0
		for _, s := range states {
			if s == state {
				n++
			}
		}
		return n == count
	})
}

// interoperate takes every kind of session through a silent cut.
func (r *rig) interoperate(peer router) {
	a := r.agent(timers + everyKind)
	a.steady("")
	r.awaitStates(peer, 5, "up")
	a.awaitThat("", "negotiated", func(s *api.Session) bool {
		return s.GetHal() == r.hal && s.GetProtocol().GetDetectionTime().AsDuration() == detection &&
			s.GetFailures() == 0
	})
	r.must(r.cable.Cut())
	a.awaitThat("", "timed out", func(s *api.Session) bool {
		return s.GetState() == down && s.GetProtocol().GetDiagnostic() == "detection-time-expired"
	})
	r.awaitStates(peer, 5, "down")
	r.must(r.cable.Mend())
	a.awaitThat("", "Up after one failure", func(s *api.Session) bool {
		return s.GetState() == up && s.GetFailures() == 1
	})
	r.awaitStates(peer, 5, "up")
}

func TestWithBIRD(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.loopbacks()
		r.interoperate(r.bird(r.far, `interface "*" {`+birdTimers+`}; multihop {`+birdTimers+`};
			neighbor 192.0.2.1 dev "eth0"; neighbor 2001:db8::1 dev "eth0"; neighbor fe80::1 dev "eth0" local fe80::2;
			neighbor 198.51.100.1 local 198.51.100.2 multihop; neighbor 2001:db8:1::1 local 2001:db8:1::2 multihop;`))
	})
}

func TestWithFRR(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		r.loopbacks()
		config := "bfd\n"
		for _, peer := range []string{
			"192.0.2.1 interface eth0", "2001:db8::1 local-address 2001:db8::2 interface eth0",
			"fe80::1 local-address fe80::2 interface eth0",
			"198.51.100.1 multihop local-address 198.51.100.2", "2001:db8:1::1 multihop local-address 2001:db8:1::2",
		} {
			config += " peer " + peer + "\n" + frrTimers + " exit\n"
		}
		f := r.frr(r.far)
		f.start("bfdd", config)
		r.interoperate(f)
	})
}

func TestAuthenticationWithBIRD(t *testing.T) { onBothHALs(t, testAuthenticationWithBIRD) }

func testAuthenticationWithBIRD(r *rig) {
	ours := "sessions:\n"
	theirs := ""
	for i, kind := range authTypes {
		name := fmt.Sprintf("eth%d", i+1)
		r.link(name, i+1)
		ours += fmt.Sprintf("  - {peer: 192.0.%d.2, interface: %s, auth: {type: %s, key-id: 7, secret: sesame, "+
			"accept: [{key-id: 8, secret: rollover}]}}\n", i+3, name, kind)
		theirs += fmt.Sprintf(`interface "%s" {%s authentication %s; `+
			`password "sesame" {id 7;}; password "rollover" {id 8;};}; neighbor 192.0.%d.1 dev "%[1]s";`,
			name, birdTimers, strings.ReplaceAll(kind, "-", " "), i+3)
	}
	bird := r.bird(r.far, theirs)
	a := r.agent(timers + ours)
	a.steady("")
	r.awaitStates(bird, 5, "up")

	// The key that signs changes, and nothing flaps.
	swapKeys := strings.NewReplacer(
		"7, secret: sesame", "8, secret: rollover",
		"8, secret: rollover", "7, secret: sesame")
	a.reload(timers + swapKeys.Replace(ours))
	a.outlast()
	a.neverFlapped("")
	r.awaitStates(bird, 5, "up")

	a.reload(timers + strings.ReplaceAll(ours, "sesame", "mistaken"))
	a.awaitThat("", "blamed on the key", func(s *api.Session) bool {
		return strings.Contains(s.GetExplanation(), "wrong key")
	})
	r.awaitStates(bird, 0, "up")
	all := a.Output() + a.ctl("show", "sessions", "--json") + a.ctl("show", "session", "192.0.3.2")
	if strings.Contains(all, "sesame") || strings.Contains(all, "mistaken") {
		r.Error("a secret was shown")
	}
}

// outlast waits until every session has heard packets for twice the detection
// time, in which a mistake would have shown.
func (a daemon) outlast() {
	a.r.Helper()
	before := map[uint32]uint64{}
	for _, s := range a.sessions("") {
		before[s.GetLocalDiscriminator()] = s.GetCounters().GetReceived()
	}
	a.awaitThat("", "hearing packets", func(s *api.Session) bool {
		return s.GetState() != up || s.GetCounters().GetReceived() >= before[s.GetLocalDiscriminator()]+14
	})
}

func TestMultihopThroughARouter(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		beyond := labtest.Host(r)
		r.must(lab.Join(r.far, "eth1", beyond, "eth0"), r.far.AddAddresses("eth1", "203.0.113.1/24"),
			beyond.AddAddresses("eth0", "203.0.113.2/24"))
		r.run(r.far, "sysctl -w net.ipv4.ip_forward=1")
		r.run(beyond, "ip route add default via 203.0.113.1")
		// The router has a session too, and lets the other's packets through.
		transit := r.prepare(r.far, r.hal, timers+"sessions: [{peer: 192.0.2.1, multihop: true}]").start()
		r.prepare(beyond, "software", timers+"sessions: [{peer: 192.0.2.1, multihop: true}]").start()
		sessions := timers +
			"sessions: [{peer: 192.0.2.2, multihop: true}, {peer: 203.0.113.2, multihop: true, min-ttl: %d}]"
		a := r.agent(fmt.Sprintf(sessions, 255))
		a.explains("203.0.113.2", "no route")
		r.run(r.near, "ip route add 203.0.113.0/24 via "+far4)
		a.explains("203.0.113.2", "wrong TTL")
		a.reload(fmt.Sprintf(sessions, 254))
		a.steady("")
		transit.neverFlapped("")
	})
}
