package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func parse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

const clean = `defaults: {tx: 50ms, role: passive}
interfaces:
  - {name: eth1, rx: 70ms, multiplier: 5}
sessions:
  - {name: Zürich, peer: "fe80::2", interface: eth1, multiplier: 4, shutdown: true}
  - {peer: 192.0.2.4, auth: {type: keyed-md5, key-id: 7, secret: sesame}}
`

func TestSettingsFallThrough(t *testing.T) {
	c := parse(t, clean)
	got := c.Sessions[0].Or(c.Inherited("eth1"))
	want := Settings{
		TX: 50 * time.Millisecond, RX: 70 * time.Millisecond, Multiplier: 4, Role: Passive, Shutdown: On,
		DSCP: DSCP{set: true},
	}
	if got != want {
		t.Errorf("got %+v", got)
	}
	auth := c.Sessions[1].Auth.Wire()
	if !auth.Equal(wire.Auth{Type: wire.KeyedMD5, Keys: []wire.Key{{ID: 7, Secret: "sesame"}}}) {
		t.Errorf("got %+v", auth)
	}
}

func TestFilesAsPeopleWriteThem(t *testing.T) {
	variants := map[string]string{"a byte-order mark": "\ufeff" + clean}
	for name, e := range map[string]encoding.Encoding{
		"UTF-16LE":              unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":              unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 without a mark": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"Windows-1252":          charmap.Windows1252,
	} {
		variants[name], _ = e.NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
	}
	for _, pair := range [][2]string{
		{"\n", "\r\n"},
		{"\n", "\r"},
		{"50ms", "50 ms"},
		{"50ms", "0.05s"},
		{"50ms", "50000us"},
		{"50ms", "50MS"},
		{"50ms", "50\u00a0ms"},
		{"passive", "Passive"},
		{"tx:", "TX:"},
		{"keyed-md5", "KEYED-MD5"},
		{"true", "Yes"},
		{`"fe80::2", interface: eth1`, `"FE80:0::2%eth1"`},
		{"secret: sesame", "secret-hex: 736573616D65"},
	} {
		variants[pair[1]] = strings.ReplaceAll(clean, pair[0], pair[1])
	}
	want := parse(t, clean)
	for name, text := range variants {
		if got, err := Parse("f.yaml", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives another result: %v", name, err)
		}
	}
}

func TestEveryErrorIsListedByLine(t *testing.T) {
	lines := [][2]string{
		{"defaults: {multiplier: 0}", `"0" is not a whole number from 1 to 255`},
		{"sesions: []", `did you mean "sessions"?`},
		{"sessions:", ""},
		{"  - {peer: 192.0.2.1, tx: 50}", "needs a unit"},
		{"  - {peer: 192.0.2.1, rx: 61s}", `"61s" is outside the allowed range of 1ms to 60s`},
		{"  - {peer: 192.0.2.1, tx: 1s, TX: 2s}", `key "tx" is repeated`},
		{"  - {peer: 192.0.2.1, local: '2001:db8::1'}", "different address families"},
		{"  - {peer: 192.0.2.2, interface: eth0}", ""},
		{"  - {peer: 192.0.2.2}", "repeats the path"},
		{"  - {peer: 'fe80::1'}", "needs an interface"},
		{"  - {peer: 224.0.0.1}", "not a unicast address"},
		{"  - {peer: 192.0.2.3, local-discriminator: 8192}", "from 1 to 8191"},
		{"  - {peer: 192.0.2.4, min-ttl: 3}", "needs multihop"},
		{"  - {peer: 192.0.2.5, auth: {type: keyed-md5}}", "needs a secret"},
		{"  - {peer: 192.0.2.6, auth: {type: simple, secret: sesame-sesame-sesame}}", "takes 1 to 16"},
		{"  - {peer: 192.0.2.7, auth: {type: simple, secret: open,sesame}}", "unknown key"},
		{"  - {peer: 192.0.2.7, auth: {type: simple, secret:sesame}}", "unknown key"},
		{"  - {peer: 192.0.2.7, auth: {type: simple secret:sesame}}", "is not one of"},
		{"  - {peer: 192.0.2.7, auth-secret:sesame}", "unknown key"},
		{"  - {peer: 192.0.2.8, auth: {type: simple, secret-file: absent}}", "no such file"},
		{"  - {peer: 192.0.2.9, interface: pe1/eth0}", "not under cards"},
		{"routes:", ""},
		{"  - {prefix: 10.0.0.1/8, via: 192.0.2.2}", "the prefix is 10.0.0.0/8"},
		{"  - {prefix: 10.0.0.0/8, session: absent}", "no session named"},
		{"  - {prefix: 10.0.0.0/8, session: 192.0.2.2@eth0, interface: eth1}", "give via too"},
		{"hooks: [{command: echo hello}]", "no shell"},
	}
	text := ""
	for _, line := range lines {
		text += line[0] + "\n"
	}
	_, err := Parse("f.yaml", []byte(text))
	for i, line := range lines {
		pattern := fmt.Sprintf(`(?m)^f\.yaml:%d: .*%s`, i+1, regexp.QuoteMeta(line[1]))
		listed := regexp.MustCompile(pattern).MatchString(fmt.Sprint(err))
		if listed != (line[1] != "") {
			t.Errorf("line %d should give %q in:\n%v", i+1, line[1], err)
		}
	}
	if strings.Contains(fmt.Sprint(err), "sesame") {
		t.Errorf("a secret is shown:\n%v", err)
	}
}

func TestFilesThatAreRefusedWhole(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x]\n"
	for i := range 30 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 8))
	}
	for text, want := range map[string]string{
		"sessions:\n\t- {}":     ":2: this line is indented with a tab",
		"a: 1\nb:\u00a02\nc: 3": ":2: this line has a no-break space",
		bomb:                    "aliases expanded",
		"a: &a [*a]":            "aliases expanded",
		"{}\n---\nsessions: []": "second YAML document",
	} {
		if _, err := Parse("f.yaml", []byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	_, err := Load("/dev/zero")
	if !strings.Contains(fmt.Sprint(err), fmt.Sprintf("limit of %d MiB", textfile.MaxSize>>20)) {
		t.Errorf("an endless file gives %v", err)
	}
}

func TestSecretsFromAFile(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/key", []byte("sesame\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Parse(dir+"/f.yaml", []byte("defaults: {auth: {type: simple, secret-file: key}}"))
	if err != nil || c.Defaults.Auth.Wire().Keys[0].Secret != "sesame" {
		t.Errorf("got %v", err)
	}
	if err := os.WriteFile(dir+"/key", []byte("\xe9\xe9"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadSecret(dir + "/key"); !strings.Contains(fmt.Sprint(err), "hexadecimal") {
		t.Errorf("a binary key gives %v", err)
	}
}

// This file has every key of the first release. It must always load.
func TestTheFirstFormatLoads(t *testing.T) {
	c, err := Load("testdata/v1.yaml")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, s := range c.Sessions {
		names = append(names, s.Name)
	}
	// The state directory refers to sessions by these names.
	want := "192.0.2.2@eth0 fe80::2@eth1,from:fe80::1 198.51.100.9,multihop,from:192.0.2.1,vrf:red 192.0.2.3@eth0 " +
		"uplink 10.0.0.2@bond0 10.0.1.2@pe1/eth3"
	if strings.Join(names, " ") != want {
		t.Errorf("the names are %v", names)
	}
}

func TestTheDocsSnippetsAreValid(t *testing.T) {
	pages, _ := filepath.Glob("../../../docs/*.md")
	guides, _ := filepath.Glob("../../../docs/guides/*.md")
	example, err := os.ReadFile("../../../cmd/bfd-agent/packaging/config.yaml")
	snippets := []string{string(example), regexp.MustCompile(`(?m)^#(\w|  )`).ReplaceAllString(string(example), "$1")}
	reference := ""
	for _, page := range slices.Concat(pages, guides, []string{"../../../README.md"}) {
		text, readErr := os.ReadFile(page)
		if err != nil || readErr != nil {
			t.Fatal(err, readErr)
		}
		for _, match := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(text, -1) {
			snippets = append(snippets, string(match[1]))
		}
		if filepath.Base(page) == "configuration.md" {
			reference = string(text)
		}
	}
	for _, snippet := range snippets {
		if _, err := Parse("snippet", []byte(snippet)); err != nil {
			t.Errorf("%v in:\n%s", err, snippet)
		}
	}
	for _, keys := range [][]string{
		topFields.keys(), fileInterfaceFields.keys(), sessionFields.keys(), routeFields.keys(), ruleFields.keys(),
		hookFields.keys(), cardFields.keys(), accessFields.keys(), userFields.keys(),
	} {
		for _, key := range keys {
			if grouped(key) {
				_, key, _ = strings.Cut(key, "-")
			}
			if !strings.Contains(reference, "`"+key+"`") {
				t.Errorf("the reference lacks %s", key)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	all, _ := os.ReadFile("testdata/v1.yaml")
	f.Add(all)
	f.Add([]byte(clean))
	f.Fuzz(func(t *testing.T, data []byte) {
		if strings.Contains(strings.ToLower(string(data)), "secret-file") {
			return // which would read any file
		}
		c, err := Parse("f.yaml", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "f.yaml:") || strings.ContainsAny(err.Error(), "\x1b\r") {
				t.Errorf("the error is %q", err)
			}
			return
		}
		for _, s := range c.Sessions {
			got := s.Or(c.Inherited(s.Path.Interface))
			if !s.Path.Peer.IsValid() || got.TX < MinInterval || got.Multiplier == 0 ||
				got.Auth.Wire().Validate() != nil {
				t.Errorf("accepted %+v", s)
			}
		}
	})
}

func TestDSCPAndHostStackFallThrough(t *testing.T) {
	c := parse(t, `
defaults: {host-stack: true}
interfaces: [{name: eth1, dscp: 46}]
sessions:
  - {name: plain, peer: 192.0.2.2}
  - {name: inherits, peer: 192.0.2.3, interface: eth1}
  - {name: own, peer: 192.0.2.4, interface: eth1, dscp: 0, host-stack: false}`)
	for name, want := range map[string]struct {
		dscp      uint8
		hostStack Switch
	}{"plain": {48, On}, "inherits": {46, On}, "own": {0, Off}} {
		e := c.Entry(Session, name)
		got := e.Or(c.Inherited(e.Path.Interface))
		if got.DSCP.Value() != want.dscp || got.HostStack != want.hostStack {
			t.Errorf("%s has %+v", name, got)
		}
	}
	if text := Session.Reader("dscp")(c.Entry(Session, "own")); text != "0" {
		t.Errorf("a DSCP of 0 reads as %q", text)
	}
	for text, want := range map[string]string{
		"defaults: {dscp: 64}": "from 0 to 63",
		"sessions: [{peer: 10.0.0.2, interface: bond0, micro-bfd: true, host-stack: true}]": "host-stack: false",
	} {
		if _, err := Parse("f.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", text, err, want)
		}
	}
}
