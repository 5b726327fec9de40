package e2e

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// A scripted peer checks RFC 5880 §6.8 on the wire. The HAL's own suite has the
// discards of §6.8.6 one by one, and the jitter of §6.8.7.

const (
	scriptID = 4242
	interval = 100 * time.Millisecond
)

type script struct {
	*rig
	*haltest.Peer
	a daemon
	// says is the peer's packet. It promises one only every minute, so the session
	// stays Up while the script is silent.
	says wire.Packet
}

func newScript(r *rig, settings string) *script {
	s := &script{
		rig: r,
		says: wire.Packet{
			State:           wire.Down,
			DetectMult:      3,
			MyDiscriminator: scriptID,
			DesiredMinTx:    time.Minute,
			RequiredMinRx:   interval,
		},
	}
	s.Peer = haltest.NewPeer(r, r.far.Do, netip.AddrPortFrom(netip.MustParseAddr(far4), hal.PortSingleHop),
		netip.MustParseAddr(near4))
	s.a = r.agent(s.config(settings))
	return s
}

func (*script) config(settings string) string {
	return timers + "sessions: [{peer: 192.0.2.2, interface: eth0, " + settings + "}]"
}

func (s *script) say(state wire.State, flags wire.Flags) time.Time {
	s.says.State = state
	p := s.says
	p.Flags |= flags
	return s.Send(p)
}

func flagged(flag wire.Flags) func(haltest.Heard) bool {
	return func(h haltest.Heard) bool { return h.Flags.Has(flag) }
}

// sync returns once the agent has acted on all that was said, by its Final.
func (s *script) sync() haltest.Heard {
	s.Helper()
	s.say(s.says.State, wire.Poll)
	final := s.Await("a Final", flagged(wire.Final))
	if final.Flags.Has(wire.Poll) {
		s.Errorf("a packet has both Poll and Final: %+v", final.Packet)
	}
	s.say(s.says.State, 0)
	return final
}

// finishPoll answers the agent's Poll.
func (s *script) finishPoll() {
	s.Helper()
	s.Await("a Poll", flagged(wire.Poll))
	s.say(wire.Up, wire.Final)
	s.Await("the end of the Poll", func(h haltest.Heard) bool { return h.Flags == 0 })
	s.say(wire.Up, 0)
}

func (s *script) handshake() {
	s.Helper()
	s.says.YourDiscriminator = s.AwaitState(wire.Down).MyDiscriminator
	s.say(wire.Init, 0)
	s.AwaitState(wire.Up)
	s.finishPoll()
}

// medianGap returns the middle one of the gaps between the next packets.
func (s *script) medianGap() time.Duration {
	s.Helper()
	s.sync()
	var gaps []time.Duration
	for last := s.Next(); len(gaps) < 5; {
		next := s.Next()
		gaps = append(gaps, next.At.Sub(last.At))
		last = next
	}
	slices.Sort(gaps)
	return gaps[2]
}

func (s *script) expectSilence(why string) {
	s.Helper()
	s.sync()
	if heard := s.During(5 * interval); len(heard) > 0 {
		s.Errorf("heard %+v although %s", heard[0].Packet, why)
	}
}

func TestHandshake(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		first := s.Next()
		second := s.Next()
		// §6.8.1, §6.8.3 and §6.8.7, and RFC 5881 §4 and §5.
		want := wire.Packet{
			State:           wire.Down,
			DetectMult:      6,
			MyDiscriminator: first.MyDiscriminator,
			DesiredMinTx:    time.Second,
			RequiredMinRx:   interval,
		}
		if first.Packet != want || second.Packet != want || want.MyDiscriminator < 8192 ||
			want.MyDiscriminator > 16383 {
			r.Errorf("the first packets are %+v and %+v", first.Packet, second.Packet)
		}
		gap := second.At.Sub(first.At)
		if gap < 700*time.Millisecond || first.TTL != 255 || first.Class != 0xc0 || first.From.Port() < 49152 ||
			first.From != second.From {
			r.Errorf("the first packets came %v apart, as %+v and %+v", gap, first, second)
		}
		s.says.YourDiscriminator = want.MyDiscriminator
		for _, step := range []struct {
			say, hear  wire.State
			diagnostic wire.Diagnostic
		}{
			{wire.Up, wire.Down, wire.NoDiagnostic},
			{wire.AdminDown, wire.Down, wire.NoDiagnostic},
			{wire.Down, wire.Init, wire.NoDiagnostic},
			{wire.Down, wire.Init, wire.NoDiagnostic},
			{wire.Up, wire.Up, wire.NoDiagnostic},
			{wire.Init, wire.Up, wire.NoDiagnostic},
			{wire.AdminDown, wire.Down, wire.NeighborSignaledDown},
			{wire.Init, wire.Up, wire.NoDiagnostic},
			{wire.Down, wire.Down, wire.NeighborSignaledDown},
		} {
			s.say(step.say, wire.Poll)
			h := s.Await("a Final", flagged(wire.Final))
			if h.State != step.hear || h.Diagnostic != step.diagnostic || h.YourDiscriminator != scriptID {
				r.Fatalf("after %v it says %+v, want %v", step.say, h.Packet, step.hear)
			}
		}
		s.a.awaitThat(far4, "failed once, with AdminDown not counted", func(s *api.Session) bool {
			return s.GetFailures() == 1 && s.GetUps() == 2
		})
	})
}

func TestPassiveRoleAndExpiry(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "role: passive")
		if heard := s.During(1200 * time.Millisecond); len(heard) > 0 {
			r.Fatalf("a passive session spoke first: %+v", heard[0].Packet)
		}
		s.says.DesiredMinTx = 3 * interval
		said := s.say(wire.Down, 0)
		s.AwaitState(wire.Init)
		// §6.8.4: Init times out, by the peer's multiplier and the greater interval.
		session := s.a.awaitThat(far4, "Down again", func(s *api.Session) bool { return len(s.GetHistory()) == 2 })
		after := session.GetSince().AsTime().Sub(said)
		if after < 9*interval || session.GetProtocol().GetRemoteDiscriminator() != 0 {
			r.Errorf("after %v the session is %v", after, session)
		}
		if heard := s.During(1200 * time.Millisecond); len(heard) > 0 {
			r.Errorf("a passive session goes on without a peer: %+v", heard[0].Packet)
		}
	})
}

func TestBadPacketsNeitherEndNorSustainASession(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		s.handshake()
		spoil := func(state wire.State) (all [][]byte) {
			p := s.says
			p.State = state
			for _, change := range [][2]byte{
				{0, 0x40}, {2, 0}, {3, 23}, {3, 48}, {1, byte(state)<<6 | 1}, {1, byte(state)<<6 | 4}, {8, 0x7f},
			} {
				payload := p.Append(nil)
				payload[change[0]] = change[1]
				all = append(all, payload)
			}
			return all
		}
		for _, payload := range spoil(wire.Down) {
			s.SendRaw(payload)
		}
		s.SetTTL(254)
		s.say(wire.Down, 0)
		s.SetTTL(255)
		s.says.State = wire.Up
		if h := s.sync(); h.State != wire.Up {
			r.Fatalf("a bad packet took the session to %v", h.State)
		}
		s.a.awaitThat(far4, "counting drops", func(s *api.Session) bool { return s.GetCounters().GetDropped() == 8 })

		s.says.DesiredMinTx = 2 * interval
		last := s.say(wire.Up, 0)
		for _, payload := range spoil(wire.Up) {
			s.Repeat(payload, interval/2)
		}
		h := s.AwaitState(wire.Down)
		if h.At.Sub(last) < 6*interval || h.Diagnostic != wire.DetectionTimeExpired || h.YourDiscriminator != 0 ||
			h.DesiredMinTx < time.Second {
			r.Errorf("%v after the last good packet came %+v", h.At.Sub(last), h.Packet)
		}
	})
}

// A frame from a packet socket owes no checksum, so a wrong one is really wrong.
func TestAWrongChecksumIsDropped(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		s.handshake()
		near, errNear := r.near.Netlink.LinkByName("eth0")
		far, errFar := r.far.Netlink.LinkByName("eth0")
		var fd int
		r.must(errNear, errFar, r.far.Do(func() (err error) {
			fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
			return err
		}))
		defer unix.Close(fd)
		flow := platform.Flow{
			Ethernet: true, SrcMAC: [6]byte(far.Attrs().HardwareAddr), DstMAC: [6]byte(near.Attrs().HardwareAddr),
			Src: netip.MustParseAddrPort(far4 + ":50000"), Dst: netip.MustParseAddrPort(near4 + ":3784"),
		}
		inject := func(state wire.State, spoil ...int) {
			p := s.says
			p.State = state
			frame := flow.Headers().Append(nil, p.Append(nil))
			for _, at := range spoil {
				frame[at] ^= 1
			}
			r.must(unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: far.Attrs().Index}))
		}
		const (
			ipChecksum  = 24
			udpChecksum = 40
		)
		for _, flow.PayloadLen = range []int{wire.PacketLen, 333} {
			inject(wire.Down, ipChecksum)
			inject(wire.Down, udpChecksum)
		}
		if h := s.sync(); h.State != wire.Up {
			r.Fatalf("a damaged packet took the session to %v", h.State)
		}
		inject(wire.Down)
		s.AwaitState(wire.Down)
	})
}

func TestThePeerSetsThePace(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		s.handshake()
		s.says.RequiredMinRx = 3 * interval
		if gap := s.medianGap(); gap < 3*interval*3/4 || gap > 3*interval {
			r.Errorf("asked for %v, and packets come every %v", 3*interval, gap)
		}
		s.says.RequiredMinRx = time.Microsecond
		if gap := s.medianGap(); gap < interval*3/4 || gap > interval {
			r.Errorf("its own interval is %v, and packets come every %v", interval, gap)
		}
		s.says.RequiredMinRx = 0
		s.expectSilence("Required Min RX is zero")
		s.says.RequiredMinRx = interval
		s.says.Flags = wire.Demand
		s.expectSilence("the peer is in Demand mode")
		s.says.Flags = 0
		s.say(wire.Up, 0)
		if h := s.Next(); h.State != wire.Up || h.Flags != 0 || h.RequiredMinEchoRx != 0 {
			r.Errorf("it resumes with %+v", h.Packet)
		}
	})
}

func TestTimersChangeThroughAPoll(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		s.handshake()
		s.a.reload(s.config("tx: 400ms, rx: 30ms"))
		poll := s.Await("a Poll", flagged(wire.Poll))
		if poll.DesiredMinTx != 4*interval || poll.RequiredMinRx != 30*time.Millisecond {
			r.Errorf("the Poll is %+v", poll.Packet)
		}
		// §6.8.3: the slower interval waits for the Final.
		if gap := s.medianGap(); gap > interval {
			r.Errorf("during the Poll packets come every %v", gap)
		}
		s.finishPoll()
		if gap := s.medianGap(); gap < 3*interval {
			r.Errorf("after the Final packets come every %v", gap)
		}
		s.says.RequiredMinRx = time.Millisecond
		s.a.reload(s.config("tx: 50ms"))
		s.finishPoll()
		if gap := s.medianGap(); gap > interval/2 {
			r.Errorf("after the second Final packets come every %v", gap)
		}
		s.a.neverFlapped(far4)
	})
}

func TestAdministrativeControl(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "")
		s.handshake()
		s.a.ctl("shutdown", far4)
		s.AwaitState(wire.AdminDown)
		s.say(wire.Init, wire.Poll) // which is discarded
		for range 2 {
			h := s.Next()
			if h.State != wire.AdminDown || h.Diagnostic != wire.AdministrativelyDown || h.Flags != 0 ||
				h.DesiredMinTx < time.Second {
				r.Errorf("while shut down it says %+v", h.Packet)
			}
		}
		s.a.ctl("enable", far4)
		s.handshake()
		if session := s.a.session(far4); session.GetFailures() != 0 {
			r.Errorf("a shutdown counted as a failure: %v", session)
		}
		s.a.reload("")
		if h := s.AwaitState(wire.AdminDown); h.Diagnostic != wire.AdministrativelyDown {
			r.Errorf("a deleted session says %+v", h.Packet)
		}
	})
}

func TestStaticDiscriminators(t *testing.T) {
	onBothHALs(t, func(r *rig) {
		s := newScript(r, "local-discriminator: 17, remote-discriminator: 42")
		if h := s.Next(); h.MyDiscriminator != 17 || h.YourDiscriminator != 42 {
			r.Errorf("it says %+v", h.Packet)
		}
		s.Repeat(s.says.Append(nil), interval)
		s.a.explains(far4, "wrong discriminator")
		s.says.MyDiscriminator = 42
		s.handshake()
	})
}
