package explain

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A scene is a session that is Down, and one packet that came on its path and was dropped.
type scene struct {
	status.Status
	counters hal.Counters
	sample   hal.Sample
}

func newScene() *scene {
	s := &scene{}
	s.Path = hal.Path{
		Peer: netip.MustParseAddr("2001:db8::2"), Local: netip.MustParseAddr("2001:db8::1"), Interface: "eth0",
	}
	s.Location = &hal.Location{}
	s.Demand = &status.Demand{}
	s.State = wire.Down
	s.LocalDiscr = 17
	s.sample = hal.Sample{
		Time: time.Now(), Path: s.Path, Port: hal.PortSingleHop, TTL: 250, Reason: wire.NoSession, KeyID: 9,
		Packet: wire.Packet{MyDiscriminator: 41, YourDiscriminator: 18},
	}
	return s
}

func (s *scene) multihop() {
	s.Path.Multihop = true
	s.Path.Interface = ""
}

func (s *scene) drop(reason wire.Discard) {
	s.sample.Reason = reason
	s.counters.LastDiscard = reason
	s.counters.LastDropped = time.Now()
}

func (s *scene) noSample() { s.sample = hal.Sample{} }

func (s *scene) hear(change func(*wire.Packet)) {
	s.Heard = true
	s.State = wire.Init
	s.Remote = wire.Packet{State: wire.Down, MyDiscriminator: 41, RequiredMinRx: time.Second}
	s.counters.Received = 1
	change(&s.Remote)
}

func (s *scene) unheard() { s.hear(func(*wire.Packet) {}) }

func (s *scene) from(addr string) { s.sample.Path.Peer = netip.MustParseAddr(addr) }

func TestEachMismatchHasItsSentence(t *testing.T) {
	for want, change := range map[string]func(*scene){
		"sends multihop BFD, to UDP port 4784":           func(s *scene) { s.sample.Port = hal.PortMultihop },
		"and this session is multihop BFD":               (*scene).multihop,
		"sends micro-BFD":                                func(s *scene) { s.sample.Port = hal.PortMicro },
		"and this session is micro-BFD":                  func(s *scene) { s.Path.Member = "eth1" },
		"only Echo packets":                              func(s *scene) { s.sample.Port = hal.PortEcho },
		"arrive on eth1, and this session is on":         func(s *scene) { s.sample.Path.Interface = "eth1" },
		"in VRF default, and this session is in VRF red": func(s *scene) { s.Path.VRF = "red" },
		"sends to 2001:db8::9": func(s *scene) {
			s.sample.Path.Local = netip.MustParseAddr("2001:db8::9")
		},
		"from the link-local address fe80::2": func(s *scene) { s.from("fe80::2") },
		"from 192.0.2.2 to":                   func(s *scene) { s.from("192.0.2.2") },
		"has to name 2001:db8::7 as its peer": func(s *scene) {
			s.Location.Fault = hal.NoNeighbor
			s.from("2001:db8::7")
		},
		"If the peer is passive too": func(s *scene) { s.Config.Passive = true },
		"wrong TTL of 250; a single": func(s *scene) { s.drop(wire.BadTTL) },
		"below the min-ttl of 251": func(s *scene) {
			s.multihop()
			s.MinTTL = 251
			s.drop(wire.BadTTL)
		},
		"the peer's, 41, is not the configured": func(s *scene) { s.drop(wire.WrongDiscriminator) },
		"which is 17, but 18":                   func(s *scene) { s.drop(wire.UnknownDiscriminator) },
		"here is none, and the peer uses some": func(s *scene) {
			s.drop(wire.AuthMismatch)
			s.noSample()
		},
		"here is simple, and the peer's is none": func(s *scene) {
			s.AuthType = wire.SimplePassword
			s.drop(wire.AuthMismatch)
		},
		"the peer's is keyed-md5": func(s *scene) {
			s.sample.AuthType = wire.KeyedMD5
			s.drop(wire.AuthMismatch)
		},
		"signs with, which is 9": func(s *scene) { s.drop(wire.AuthUnknownKey) },
		"secret differs":         func(s *scene) { s.drop(wire.AuthFailed) },
		"sequence numbers":       func(s *scene) { s.drop(wire.AuthReplay) },
		"version 1":              func(s *scene) { s.drop(wire.BadVersion) },
		"multipoint":             func(s *scene) { s.drop(wire.MultipointSet) },
		"multiplier is 0":        func(s *scene) { s.drop(wire.ZeroMultiplier) },
		"discriminator is 0":     func(s *scene) { s.drop(wire.ZeroMyDiscriminator) },
		"without naming our":     func(s *scene) { s.drop(wire.ZeroYourDiscriminator) },
		"checksum is wrong.":     func(s *scene) { s.drop(wire.BadChecksum) },
		"checksum is zero": func(s *scene) {
			s.drop(wire.BadChecksum)
			s.sample.ZeroChecksum = true
		},
		"asks for no packets": func(s *scene) { s.hear(func(p *wire.Packet) { p.RequiredMinRx = 0 }) },
		"Echo packets only": func(s *scene) {
			s.hear(func(p *wire.Packet) {
				p.RequiredMinRx = 0
				p.RequiredMinEchoRx = time.Second
			})
		},
		"Demand mode": func(s *scene) {
			s.hear(func(p *wire.Packet) { p.Flags = wire.Demand })
			s.Expire()
		},
		"padded to 1400 bytes": func(s *scene) {
			s.unheard()
			s.PadTo = 1400
		},
		"may not accept the key": func(s *scene) {
			s.unheard()
			s.AuthType = wire.KeyedSHA1
		},
		"rp_filter": func(s *scene) {
			s.multihop()
			s.noSample()
			s.Path.Peer = netip.MustParseAddr("198.51.100.9")
			s.Demand = &status.Demand{NextHop: hal.NextHop{Via: netip.MustParseAddr("192.0.2.2")}}
		},
		"Its minimum TTL": func(s *scene) {
			s.unheard()
			s.multihop()
		},
		"because of IPsec: check":       func(s *scene) { s.Location.Stack = "of IPsec" },
		"not send our packets: blocked": func(s *scene) { s.counters.Unsent = "blocked" },
	} {
		s := newScene()
		change(s)
		if got := Session(&s.Status, s.counters, s.sample); !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}

func TestUnrelatedPacketsAreNoEvidence(t *testing.T) {
	for name, change := range map[string]func(*scene){
		"a stranger on another link": func(s *scene) {
			s.from("2001:db8::7")
			s.sample.Path.Interface = "eth1"
		},
		"the same link-local address on another link": func(s *scene) {
			s.from("fe80::2")
			s.Path.Peer = s.sample.Path.Peer
			s.sample.Path.Interface = "eth1"
		},
		"junk": func(s *scene) {
			s.sample.Port = hal.PortMultihop
			s.sample.Reason = wire.BadVersion
		},
		"what came before a valid packet": func(s *scene) {
			s.sample.Port = hal.PortMultihop
			s.counters.LastReceived = s.sample.Time.Add(time.Millisecond)
		},
	} {
		s := newScene()
		change(s)
		if got := Session(&s.Status, s.counters, s.sample); got != Session(&s.Status, s.counters) {
			t.Errorf("%s gives %q", name, got)
		}
	}
}
