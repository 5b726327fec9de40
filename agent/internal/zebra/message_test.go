package zebra

import (
	"bytes"
	"encoding/hex"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func fromHex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

// aRegistration is written field by field from FRR's lib/bfd.c, with the numbers of 8.4.
var aRegistration = fromHex("0032 fe 06 00000005 001d  0000001a 00000007 0002 c0000202 00000032 0000012c 05 01" +
	"0002 c0000201 05 00 01 06 737461626c65")

func TestARegistrationIsDecoded(t *testing.T) {
	m, err := readMessage(bytes.NewReader(aRegistration))
	labtest.Must(t, err)
	body := &decoder{rest: m.body[4:]}
	r := body.registration(m.vrf)
	labtest.Must(t, body.err)
	e, err := r.entry("red")
	labtest.Must(t, err)
	if r.pid != 7 || r.vrf != 5 || e.Name != "192.0.2.2,multihop,from:192.0.2.1,vrf:red" ||
		e.RX != 50*time.Millisecond || e.TX != 0 || e.Multiplier != 5 || e.MinTTL != 251 ||
		e.Profile != "stable" || e.Independent != config.On {
		t.Errorf("got %+v from %+v", e, r)
	}
}

func TestStockValuesAskForNothing(t *testing.T) {
	r := gateway(0)
	r.multihop = true
	for _, r.hops = range []uint8{0, 254, 255} {
		e, err := r.entry("")
		if err != nil || e.Settings != (config.Settings{}) {
			t.Errorf("got %+v, %v", e, err)
		}
	}
}

func TestAStatusIsEncoded(t *testing.T) {
	k := key{vrf: 5, peer: netip.MustParseAddr("fe80::2"), local: netip.IPv6Unspecified()}
	got := releases[1].statusMessage(k, 3, answer{state: stateDown, peerCBit: true}).appendTo(nil)
	want := fromHex("003c fe 06 00000005 001e  0000001a 00000003 0a fe800000000000000000000000000002 80 00000002" +
		"0a 00000000000000000000000000000000 80 01 00")
	if !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestLinuxNamesDaemonsAndFindsBFDD(t *testing.T) {
	dir := t.TempDir()
	host := Linux{Socket: dir + "/run/zserv.api", Proc: dir}
	write := func(name, content string) {
		labtest.Must(t, os.MkdirAll(filepath.Dir(dir+name), 0o700))
		labtest.Must(t, os.WriteFile(dir+name, []byte(content), 0o600))
	}
	write("/1/cmdline", "/usr/lib/frr/bgpd\x00-d\x00")
	write("/2/cmdline", "/lib/ld.so\x00--library-path\x00/opt/lib\x00/opt/ospf6d\x00")
	write("/3/cmdline", "vtysh\x00-d\x00bgpd\x00")
	write("/run/isisd.pid", "4\n")
	for pid, want := range map[processID]string{1: "bgpd", 2: "ospf6d", 3: "", 4: "isisd", 5: ""} {
		p := host.Process(pid)
		if p.program != want || p.visible != (pid <= 2) {
			t.Errorf("process %d is %+v", pid, p)
		}
	}

	self := Linux{Proc: "/proc"}.startOf("self")
	if age := time.Since(self); age < -time.Second || age > time.Hour {
		t.Errorf("this process started at %v", self)
	}

	const socket = "0000000000000000: 00000002 00000000 00010000 0001 01 12345 "
	write("/self/net/unix", socket+"/run/frr/zebra.vty\n")
	if found := host.BFDD(); found != "" {
		t.Errorf("found %s", found)
	}
	write("/self/net/unix", socket+"/run/frr/zebra.vty\n"+socket+"/run/frr/bfdd.vty\n")
	if found := host.BFDD(); found != "/run/frr/bfdd.vty" {
		t.Errorf("found %q", found)
	}
}

func FuzzRegistration(f *testing.F) {
	f.Add(aRegistration)
	f.Add(releases[0].relayed(0, 27, gateway(0).encode()).appendTo(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := readMessage(bytes.NewReader(data))
		if err != nil {
			return
		}
		name := (&decoder{rest: m.body}).vrfName()
		body := &decoder{rest: m.body}
		body.uint32()
		r := body.registration(m.vrf)
		if body.err != nil {
			return
		}
		if again := (&decoder{rest: r.encode()}).registration(m.vrf); again != r {
			t.Errorf("%+v became %+v", r, again)
		}
		e, err := r.entry(name)
		if err == nil && (!e.Path.Peer.IsValid() || e.TX > config.MaxInterval || len(e.Path.VRF) > 15) {
			t.Errorf("accepted %+v", e)
		}
	})
}

// The echo is random, so no answers that are fixed beforehand may confirm a release.
func FuzzProbe(f *testing.F) {
	f.Add(slices.Concat(message{command: 20}.appendTo(nil), message{command: 120}.appendTo(nil), aRegistration))
	f.Fuzz(func(t *testing.T, answers []byte) {
		found, _, err := probe(bytes.NewReader(answers), io.Discard)
		if err == nil {
			t.Errorf("confirmed %s", found.name)
		}
	})
}
