package os9

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func readSample(t testing.TB, name string) []byte {
	sample, err := os.ReadFile("testdata/" + name)
	labtest.Must(t, err)
	return sample
}

func TestOneSwitchPrintedAndTyped(t *testing.T) {
	const want = `# Imported from Dell OS9.
# The defaults are those of the S4820T.
defaults: {tx: 100ms, rx: 100ms, multiplier: 3, role: active}
interfaces:
  - {name: te0-1, tx: 300ms, rx: 300ms, multiplier: 4, role: passive}
  - {name: te0-2, shutdown: true}
sessions:
  - {peer: 192.0.2.2, interface: te0-1}
  - {peer: 203.0.113.9, multihop: true, local: 198.51.100.1}
  - {peer: "2001:db8:9::9", multihop: true, local: "2001:db8:1::1"}
routes:
  - {prefix: 10.1.0.0/16, via: 192.0.2.3, metric: 1, interface: te0-1, tx: 50ms, rx: 50ms, multiplier: 3}
  - {prefix: 10.2.0.0/16, via: 192.0.3.2, metric: 1, interface: te0-2, bfd: false}
  - {prefix: 10.3.0.0/16, via: 192.0.3.3, metric: 20, interface: te0-2, bfd: false}
`
	printed := string(readSample(t, "chassis.txt"))
	for name, capture := range map[string]string{
		"printed":        printed,
		"typed":          string(readSample(t, "typed.txt")),
		"no indentation": regexp.MustCompile(`\n +`).ReplaceAllString(printed, "\n"),
		"all indented":   strings.ReplaceAll(printed, "\n", "\n\t"),
		"no separators":  strings.ReplaceAll(printed, "\n!\n", "\n"),
		"paged":          strings.ReplaceAll(printed, "\n", "\n--More--  "),
		"commented":      strings.ReplaceAll(printed, "\n", "  # why\n"),
	} {
		yaml, notes, err := Import([]byte(capture), nil)
		if err != nil || string(yaml) != want || len(notes) != 1 || !strings.Contains(notes[0].Text, "CORE bf") {
			t.Errorf("%s gives %v, %v and:\n%s", name, err, notes, yaml)
		}
	}
}

// A sample is a capture with ";" for the ends of its lines, and what its result and notes have and lack.
type sample struct{ capture, has, lacks string }

func checkSamples(t *testing.T, samples []sample) {
	t.Helper()
	for _, s := range samples {
		yaml, notes, err := Import([]byte(strings.ReplaceAll(s.capture, ";", "\n")), nil)
		got := fmt.Sprint(string(yaml), notes, err)
		if !strings.Contains(got, s.has) || s.lacks != "" && strings.Contains(got, s.lacks) {
			t.Errorf("%q should have %q and lack %q:\n%s", s.capture, s.has, s.lacks, got)
		}
	}
}

func TestNoLineLandsInTheWrongBlock(t *testing.T) {
	const first = "bfd enable;interface Gi 4/24; ip address 192.0.2.1/24;"
	const lost = "because line 4 is not understood"
	checkSamples(t, []sample{
		{first + "int gi 4/25; ip address 192.0.3.1/24; bfd neighbor 192.0.3.2", "interface: gi4-25", "gi4-24"},
		{first + " int g4/25; bfd neighbor 192.0.3.2", "interface: gi4-25", "gi4-24"},
		{first + "intrface gi 4/25; bfd neighbor 192.0.3.2", lost, "gi4-24"},
		{first + " intrface gi 4/25; bfd neighbor 192.0.3.2", lost, "gi4-24"},
		{first + "interface Sonet 1/1; bfd neighbor 192.0.3.2", lost, "gi4-24"},
		{first + "interface t 1/1; no bfd enable", lost, "gi4-24"},
		{first + "vlt domain 1; bfd interval 100", lost, "gi4-24"},
		{first + "int gi 9/99;    ^;% Error: Value out of range.;bfd neighbor 192.0.3.2", lost, "sessions:"},
		{first + " novelty 7; bfd neighbor 192.0.2.2", "interface: gi4-24", ""},
		{first + "exit;bfd neighbor 192.0.2.2", "not known here", "gi4-24"},
		{first + " ipv6 router isis; bfd neighbor 192.0.2.2", "interface: gi4-24", ""},
		{"interface Gi 4/24; no bfd enable; bfd neighbor 192.0.2.2;!;bfd enable", "shutdown: true", "no global"},
		{"int gi 4/24;mtu 9000;bfd nei 192.0.2.2;!;bfd enable", "interface: gi4-24", "no global"},
		{"int gi 4/24;novelty 7;bfd nei 192.0.2.2", "because line 2", "gi4-24"},
		{first + "R1(conf-if-vl-7)#bfd neighbor 192.0.3.2", "interface: vlan7", "gi4-24"},
		{"R1(conf-if-gi-0/3)#no bfd enable", "{name: gi0-3, shutdown: true}", ""},
		{"int range te 0/1 - 2 , vlan 5;no bfd en", "te0-2, shutdown: true}\n  - {name: vlan5", "te0-3"},
		{"int range te 1/1 - 2/4;no bfd en", "because line 1", "interfaces:"},
		{"int range te 0/1-2;bfd nei 192.0.2.2", "a range of them", "sessions:"},
		{
			"router bgp 1;address-family ipv4 vrf red;exit-address-family;neighbor 192.0.2.2 bfd",
			"{peer: 192.0.2.2}", "",
		},
	})
}

func TestWhatIsUndoneOrRejectedIsNotImported(t *testing.T) {
	const route = "bfd enable;ip route 10.0.0.0/8 192.0.2.2;ip route bfd;"
	checkSamples(t, []sample{
		{"int te 0/1;bfd nei 192.0.2.2;bfd nei 192.0.2.3;no bfd nei 192.0.2.2", "192.0.2.3", "192.0.2.2"},
		{"int te 0/1;bfd nei 192.0.2.2;% Error: no", "answered it with an error", "sessions:"},
		{route + "no ip route 10.0.0.0/8 192.0.2.2", "defaults:", "routes:"},
		{route + "no ip route bfd", "defaults:", "routes:"},
		{route + "no bfd enable", "bfd: false", ""},
	})
}

func TestBGPNeighbors(t *testing.T) {
	const router = "bfd enable;int te 0/1; ip address 192.0.2.1/24;router bgp 1;"
	const far = router + " neighbor 203.0.113.9 bfd; neighbor 203.0.113.9 "
	checkSamples(t, []sample{
		{far + "remote-as 1", "{peer: 203.0.113.9, multihop: true}", ""},
		{far + "update-source Te 0/1", "multihop: true, local: 192.0.2.1}", ""},
		{far + "update-source Loopback 3", "no address for the update-source", "local:"},
		{far + "remote-as 2", "taken to be connected", "multihop: true}"},
		{far + "shutdown", "is shut down", "sessions:"},
		{router + " neighbor 192.0.2.2 remote-as 1; neighbor 192.0.2.2 bfd", "interface: te0-1}", "multihop"},
		{router + " neighbor 192.0.2.2 bfd disable", "defaults:", "192.0.2.2"},
		{router + " bfd all-neighbors; neighbor 192.0.2.2 bfd disable", "defaults:", "FRR"},
		{router + " bfd all-neighbors; neighbor 192.0.2.2 remote-as 2", "{peer: 192.0.2.2,", ""},
		{router + " bfd all-neighbors; nei G bfd disable; nei 192.0.2.2 peer-group G", "defaults:", "192.0.2.2"},
		{router + " nei G bfd disable; nei 192.0.2.2 peer-group G; nei 192.0.2.2 bfd", "{peer: 192.0.2.2,", ""},
		{router + " neighbor 192.0.2.2 bfd sometimes", "not known here", "sessions:"},
		{"router ospf 1; bfd disable;int te 0/1; isis bfd all-neighbors disable", "defaults:", "FRR"},
	})
}

func TestTheModelGivesTheDefaults(t *testing.T) {
	checkSamples(t, []sample{
		{"linecard 0 provision Z9500LC36;bfd enable", "tx: 100ms, rx: 100ms", "assumed"},
		{"System Type:  Z9000;bfd enable", "tx: 100ms", "assumed"},
		{"stack-unit 1 provision S4048-ON;bfd enable", "tx: 200ms", "assumed"},
		{"stack-unit 0 provision MXL-10/40GbE;bfd enable", "MXL-10/40GBE are not known, so 200 ms is assumed", ""},
		{"hostname Z9000;bfd enable", "names no model, so 200 ms is assumed", ""},
	})
}

func TestOS10GetsOneMessage(t *testing.T) {
	for _, capture := range []string{
		"! Version 10.5.2.4\n!\nbfd enable\nbfd interval 200 min_rx 200 multiplier 3 role active\n",
		"bfd enable\ninterface ethernet1/1/1\n ip ospf bfd all-neighbors\n",
		"router bgp 1\n neighbor 192.0.2.2\n  bfd\n",
	} {
		yaml, notes, err := Import([]byte(capture), nil)
		if yaml != nil || notes != nil || !strings.Contains(fmt.Sprint(err), "OS10") {
			t.Errorf("%q gives %v, %v and:\n%s", capture, err, notes, yaml)
		}
	}
	checkSamples(t, []sample{{"int te 0/1; description to Dell OS10 ethernet1/1/1", "defaults:", "OS10"}})
}
