package config

import (
	"errors"
	"strings"
	"testing"
	"time"
)

const matches = `interfaces:
  - {match: "enp1*", tx: 10ms}
  - {match: "en*", tx: 20ms, rx: 21ms}
  - {name: enp1s9, rx: 31ms}
  - {match: "eth[0-3]", tx: 40ms}
  - {match: "*", tx: 50ms}
`

func parsed(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestANameWinsAndThenTheFirstMatch(t *testing.T) {
	c := parsed(t, matches)
	for iface, want := range map[string]time.Duration{
		"enp1s0": 10, "eno1": 20, "enp1s9": 200, "eth3": 40, "eth4": 50, "pe1/eth0": 200, "": 200,
	} {
		if got := c.Inherited(iface).TX; got != want*time.Millisecond {
			t.Errorf("%q gets %v", iface, got)
		}
	}
}

func TestAChangeAtRunTimeKeepsTheRestOfAMatch(t *testing.T) {
	c, conflicts := parsed(t, matches).With(Layer{Interfaces: map[string]Values{"eno1": {"tx": "7ms"}}})
	got := c.Inherited("eno1")
	if len(conflicts) > 0 || got.TX != 7*time.Millisecond || got.RX != 21*time.Millisecond {
		t.Errorf("it gets %+v, with the conflicts %v", got, conflicts)
	}
	if err := c.Edit(Layer{}, c).Unset(Interface, "eno2", "rx"); !errors.Is(err, ErrInFile) {
		t.Errorf("to delete a key of a match gives %v", err)
	}
	if other := c.Inherited("eno2").TX; other != 20*time.Millisecond {
		t.Errorf("another gets %v", other)
	}
}

func TestMatchesThatAreRefused(t *testing.T) {
	for entries, want := range map[string]string{
		"{match: 'en['}":               "is not a pattern",
		"{match: 'eth[!0]'}":           "in place of",
		"{match: 'en* eth*'}":          "is not a pattern",
		"{match: 'en*', name: eth0}":   "and not both",
		"{tx: 5ms}":                    "needs a name or a match",
		"{match: en*}, {match: 'en*'}": "this match repeats",
	} {
		_, err := Parse("f.yaml", []byte("interfaces: ["+entries+"]"))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", entries, err)
		}
	}
}

func TestTheOrderOfMatchesIsAChange(t *testing.T) {
	old := parsed(t, "interfaces: [{match: 'a*'}, {match: '*'}]")
	for entries, want := range map[string]string{
		"{match: 'b*'}, {match: 'a*'}, {match: '*'}": "added 1 interface",
		"{match: '*'}, {match: 'a*'}":                "changed 1 setting",
	} {
		if got := Compare(old, parsed(t, "interfaces: ["+entries+"]")).Summary(); got != want {
			t.Errorf("%s gives %q", entries, got)
		}
	}
}
