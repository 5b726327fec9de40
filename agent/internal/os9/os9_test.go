package os9

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// The capture is written from the syntax in Dell's manuals, not taken from a switch.
var capture, _ = os.ReadFile("testdata/running-config.txt")

const converted = `# Imported from Dell OS9.
# Check the defaults: the capture names no model, so 200 ms is assumed where it sets no timers; ` +
	`the S4810, S4820T, Z9000 and Z9500 use 100 ms.
defaults: {tx: 200ms, rx: 200ms, multiplier: 3, role: active}
interfaces:
  - {name: te0-1, tx: 100ms, rx: 150ms, multiplier: 4, role: passive}
  - {name: pegi1-0-3, shutdown: true}
sessions:
  - {peer: 192.0.2.2, interface: te0-1}
  - {peer: 198.51.100.3, interface: vlan100, vrf: red, tx: 300ms, rx: 300ms, multiplier: 3, role: active}
  - {peer: 192.0.2.7, interface: te0-1, tx: 250ms, rx: 250ms, multiplier: 5, role: active}
  - {peer: 198.51.100.2, interface: vlan100, vrf: red, tx: 200ms, rx: 200ms, multiplier: 3, role: passive}
routes:
  - {prefix: 203.0.113.0/24, via: 192.0.2.2, metric: 1, interface: te0-1, tx: 50ms, rx: 50ms, multiplier: 3}
  - {prefix: 203.0.113.0/24, via: 192.0.2.3, metric: 200, interface: te0-1, tx: 50ms, rx: 50ms, multiplier: 3}
  - {prefix: 10.1.0.0/16, via: 198.51.100.2, metric: 1, interface: vlan100, vrf: red, ` +
	`tx: 200ms, rx: 200ms, multiplier: 3}
`

func TestCapturesAsPeopleSaveThem(t *testing.T) {
	text := string(capture)
	encoder := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	utf16, _ := encoder.String(strings.ReplaceAll(text, "\n", "\r\n"))
	capitals := strings.NewReplacer("bfd ", "BFD ", "passive", "Passive", "interface", "INTERFACE")
	legacy, _ := charmap.Windows1252.NewEncoder().String(text)
	paged := func(mark string) string { return strings.ReplaceAll(text, "\n", "\n"+mark) }
	for name, variant := range map[string]string{
		"clean":             text,
		"UTF-16":            utf16,
		"a code page":       legacy,
		"a byte-order mark": "\ufeff" + text,
		"no indentation":    strings.ReplaceAll(text, "\n ", "\n"),
		"pager marks":       paged("--More--  "),
		"wiped marks":       paged("--More--\b\b\b\b\b\b\b\b        \b\b\b\b\b\b\b\b"),
		"escapes":           paged("\x1b[7m--More--\x1b[m\r\x1b[K"),
		"prompts":           paged("R1(conf-if-te-0/1)#"),
		"capitals":          capitals.Replace(text),
	} {
		yaml, notes, err := Import([]byte(variant), nil)
		var named []int
		for _, note := range notes {
			named = append(named, note.Line)
		}
		if err != nil || string(yaml) != converted || !slices.Equal(named, []int{0, 12, 27, 29, 32, 35, 37, 41, 43}) {
			t.Errorf("%s gives %v, %v and:\n%s", name, err, notes, yaml)
		}
	}
}

func TestRenames(t *testing.T) {
	yaml, _, err := Import(capture, []string{"te 0/1=eth0"})
	if err != nil || string(yaml) != strings.ReplaceAll(converted, "te0-1", "eth0") {
		t.Errorf("got %v and:\n%s", err, yaml)
	}
	for rename, want := range map[string]string{
		"eth0": "is not OS9=LINUX", "Te 0/9=eth0": "has no interface",
		"Te 0/1=" + strings.Repeat("far-too-long-for-linux", 6): "1 to 15 bytes",
	} {
		if _, _, err := Import(capture, []string{rename}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives %v", rename, err)
		}
	}
}

func TestNothingIsLostInSilence(t *testing.T) {
	for capture, want := range map[string]string{
		"interface Te 0/1\n bfd interval 100\n bfd whatever\n":                 "tx: 100ms",
		"router bgp 1\n neighbor 9.9.9.9 bfd\n neighbor 9.9.9.9 ebgp-multihop": "multihop: true",
		"bfd enable\nbanner motd ^C\ninterface Te 0/1":                         "the banner on line 2 does not end",
	} {
		if yaml, _, err := Import([]byte(capture), nil); !strings.Contains(fmt.Sprint(string(yaml), err), want) {
			t.Errorf("%q gives %v and:\n%s", capture, err, yaml)
		}
	}
}

func TestOtherTextIsRefused(t *testing.T) {
	if _, _, err := Import([]byte(converted), nil); err == nil {
		t.Error("our own YAML passed for a capture")
	}
}

func FuzzImport(f *testing.F) {
	f.Add(capture)
	f.Add(readSample(f, "chassis.txt"))
	f.Add(readSample(f, "typed.txt"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if yaml, _, err := Import(data, nil); err == nil {
			if c, err := config.Parse("f.yaml", yaml); err != nil || len(c.Hooks)+len(c.Cards)+len(c.Rules) > 0 {
				t.Errorf("%v:\n%s", err, yaml)
			}
		}
	})
}

func TestAnInterfaceThatIsRenamedToAPortStandsForIt(t *testing.T) {
	const capture = `bfd enable
interface peGigE 1/0/3
 ip address 192.0.2.1/24
 bfd neighbor 192.0.2.2
!
ip route 10.1.0.0/16 192.0.2.2
ip route 10.2.0.0/16 peGigE 2/0/1 192.0.3.2
ip route bfd
`
	yaml, notes, err := Import([]byte(capture), []string{"peGigE 1/0/3=pe1/eth0", "peGigE 2/0/1=pe2/eth0"})
	if err != nil || !strings.Contains(fmt.Sprint(notes), "add pe1, pe2 under cards") {
		t.Fatalf("got %v, with the notes %v", err, notes)
	}
	yaml = append(yaml, `cards: [{name: pe1, address: "unix:/1"}, {name: pe2, address: "unix:/2"}]`...)
	c, err := config.Parse("f.yaml", yaml)
	if err != nil || len(c.Sessions) != 1 || len(c.Routes) != 2 {
		t.Fatalf("got %v for:\n%s", err, yaml)
	}
	ports := []string{
		c.PortOf(c.Sessions[0].Path.Interface), c.PortOf(c.Routes[0].Interface), c.PortOf(c.Routes[1].Interface),
	}
	if !slices.Equal(ports, []string{"pe1/eth0", "pe1/eth0", "pe2/eth0"}) {
		t.Errorf("the ports are %q in:\n%s", ports, yaml)
	}
}
