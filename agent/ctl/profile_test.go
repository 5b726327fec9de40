package ctl

import (
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/api"
)

func TestShowSessionHasTheProfilesAndTheCBits(t *testing.T) {
	known := session(stateUp, usable)
	known.Profiles = []string{"fast", "signed"}
	known.UnknownProfiles = []string{"fa\x1bts"}
	known.Protocol.ControlPlaneIndependent = new(true)
	known.Protocol.RemoteControlPlaneIndependent = new(false)
	inASIC := &api.Session{Peer: "192.0.2.2", State: stateUp}
	for s, wants := range map[*api.Session][]string{
		known: {
			"C bit set clear", "Profile: fast, signed", "Unknown profile: fa",
			`"profiles": [ "fast", "signed" ], "unknown_profiles": [ "fa\u001bts" ]`,
			`"control_plane_independent": true, "remote_control_plane_independent": false`,
		},
		inASIC: {
			"C bit - - Role:", `"profiles": [], "unknown_profiles": []`,
			`"control_plane_independent": null, "remote_control_plane_independent": null`,
		},
	} {
		text := agentWith(s).run(t, "show", "session", "192.0.2.2").stdout
		text += agentWith(s).run(t, "show", "session", "192.0.2.2", "--json").stdout
		words := strings.Join(strings.Fields(text), " ")
		for _, want := range wants {
			if !strings.Contains(words, want) {
				t.Errorf("%s is missing from:\n%s", want, text)
			}
		}
		if strings.Contains(text, "\x1b") {
			t.Errorf("a profile's name can drive the terminal: %q", text)
		}
	}
}
