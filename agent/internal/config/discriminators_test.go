package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestOnlyARangeWithoutMaxGrows(t *testing.T) {
	for text, want := range map[string]Range{
		"{}":                                        {Min: 8192, Max: 16383, Grows: true},
		"dynamic-discriminators: {min: 9000}":       {Min: 9000, Max: 16383, Grows: true},
		"dynamic-discriminators: {min: 20000}":      {Min: 20000, Max: 28191, Grows: true},
		"dynamic-discriminators: {min: 4294967295}": {Min: 4294967295, Max: 4294967295, Grows: true},
		"dynamic-discriminators: {max: 16383}":      {Min: 8192, Max: 16383},
	} {
		c, err := Parse("f.yaml", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		got := c.Discriminators
		got.line = 0
		if got != want {
			t.Errorf("%s gives %+v", text, got)
		}
	}
}

func TestARangeThatIsTooSmallGetsAWarning(t *testing.T) {
	// The first route shares a static session, and the next two share one of their own.
	const needsFour = `dynamic-discriminators: {min: 9000, max: %d}
sessions: [{peer: 10.0.0.1}, {peer: 10.0.0.2, local-discriminator: 5}]
routes:
  - {prefix: 10.1.0.0/16, via: 10.0.0.2}
  - {prefix: 10.2.0.0/16, via: 10.0.0.3}
  - {prefix: 10.3.0.0/16, via: 10.0.0.3, interface: eth0}
  - {prefix: 10.4.0.0/16, via: 10.0.0.9, bfd: false}
rules: [{priority: 1, table: 7, peer: 10.0.0.4}]
hooks: [{command: [/bin/true], peer: 10.0.0.5}, {command: [/bin/true]}]
`
	enough, err := Parse("f.yaml", fmt.Appendf(nil, needsFour, 9003))
	if err != nil || len(enough.Warnings) != 0 {
		t.Fatalf("four discriminators give %v and %v", err, enough)
	}
	short, err := Parse("f.yaml", fmt.Appendf(nil, needsFour, 9002))
	if err != nil || len(short.Warnings) != 1 {
		t.Fatalf("three discriminators give %v and %v", err, short)
	}
	for _, part := range []string{"f.yaml:1: ", "need 4 discriminators", "raise max under dynamic-discriminators"} {
		if !strings.Contains(short.Warnings[0], part) {
			t.Errorf("%q lacks %q", short.Warnings[0], part)
		}
	}
}
