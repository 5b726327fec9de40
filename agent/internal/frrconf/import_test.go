package frrconf

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// The sample is written from the grammar of FRR's bfdd, not taken from a router.
var sample, _ = os.ReadFile("testdata/frr.conf")

const (
	header    = "# Imported from FRR. The defaults are FRR's own.\ndefaults: {tx: 300ms, rx: 300ms, multiplier: 3}\n"
	converted = `profiles:
  - {name: fast, tx: 50ms, rx: 60ms, multiplier: 4}
  - {name: far, min-ttl: 250, role: passive}
sessions:
  - {peer: 192.0.2.2, interface: eth0, profile: fast, tx: 100ms}
  - {peer: "fe80::2", local: "fe80::1", interface: eth1, vrf: red, shutdown: true}
  - {name: core, peer: 198.51.100.9, local: 192.0.2.1, multihop: true, min-ttl: 254}
  - {peer: 198.51.100.10, local: 192.0.2.1, multihop: true, profile: far}
  - {peer: 192.0.2.3, shutdown: true}
`
)

func expect(t *testing.T, text, want string, noted ...int) {
	t.Helper()
	yaml, notes, err := Import([]byte(text))
	var lines []int
	for _, note := range notes {
		lines = append(lines, note.Line)
	}
	if err != nil || string(yaml) != header+want || !slices.Equal(lines, noted) {
		t.Errorf("got %v, the notes %q and:\n%s", err, notes, yaml)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := string(sample)
	encoder := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	utf16, _ := encoder.String(strings.ReplaceAll(text, "\n", "\r\n"))
	for name, variant := range map[string]string{
		"clean":           text,
		"UTF-16":          utf16,
		"no indentation":  regexp.MustCompile(`(?m)^ +`).ReplaceAllString(text, ""),
		"all indented":    strings.ReplaceAll(text, "\n", "\n    "),
		"tabs":            strings.ReplaceAll(text, " ", "\t"),
		"no-break spaces": strings.ReplaceAll(text, " ", "\u00a0"),
		"no exits":        strings.ReplaceAll(text, "exit", "!"),
		"capitals":        strings.NewReplacer("\nbfd", "\nBFD", "peer", "Peer", "multihop", "MULTIHOP").Replace(text),
	} {
		t.Run(name, func(t *testing.T) { expect(t, variant, converted, 11, 29, 44, 51, 55, 58, 59) })
	}
}

func TestLaterLinesChangeEarlierOnes(t *testing.T) {
	expect(t, `bfd
 peer 192.0.2.9
no bfd
bfd
 peer 192.0.2.2 interface eth0 vrf default
  shutdown
  passive-mode
 peer 192.0.2.3
 peer 192.0.2.2 interface eth0
  no shutdown
  no echo-mode
 no peer 192.0.2.3
`, "sessions:\n  - {peer: 192.0.2.2, interface: eth0, role: passive}\n")
}

func TestEachLineThatIsLeftOutIsNamed(t *testing.T) {
	expect(t, `bfd
 sbfd reflector source-address 2001:db8::1 discriminator 7
 peer fe80::2
 peer 192.0.2.300
 peer 192.0.2.4 interface
 peer 192.0.2.2
  profile missing
  minimum-ttl 200
  transmit-interval 50ms
  detect-multiplier 256
  rx-interval 50
 profile null
exit
exit
peer 192.0.2.5
`, "profiles:\n  - {name: \"null\"}\nsessions:\n  - {peer: 192.0.2.2}\n", 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 15)
}

func TestAPeerLeavesItsTTLToItsNeighborsProfile(t *testing.T) {
	expect(t, `router bgp 1
 neighbor 192.0.2.2 bfd profile far
bfd
 profile far
  minimum-ttl 10
 peer 192.0.2.2 multihop local-address 192.0.2.1
`, "profiles:\n  - {name: far, min-ttl: 10}\nsessions:\n  - {peer: 192.0.2.2, local: 192.0.2.1, multihop: true}\n")
}

func TestAFileWithoutABFDBlock(t *testing.T) {
	expect(t, "router bgp 1\n neighbor 192.0.2.2 bfd\n", "")
	for _, text := range []string{"", "bfdd=yes\n", header} {
		if _, _, err := Import([]byte(text)); err == nil || !strings.Contains(err.Error(), "not a configuration") {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func FuzzImport(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _, err := Import(text)
		if err != nil && strings.Contains(err.Error(), "does not make a valid") {
			t.Error(err)
		}
	})
}
