package plan

import (
	"fmt"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestFRRsClaimsAreOneSessionAsInBFDD(t *testing.T) {
	const (
		profiles = `bfd
 profile wan
  transmit-interval 1000
  detect-multiplier 5
 profile far
  minimum-ttl 20
 profile signed
  authentication key-chain missing
`
		peer     = " peer 192.0.2.2 multihop local-address 192.0.2.1\n"
		imported = "defaults: {tx: 300ms}\nsessions: [{peer: 192.0.2.2, local: 192.0.2.1, multihop: true"
	)
	type daemon struct {
		profile string
		minTTL  uint8
	}
	for name, c := range map[string]struct {
		file, frr string
		daemons   []daemon
		want      string
	}{
		"stock timers":                  {"", "", []daemon{{}}, "300ms 3 ttl 0"},
		"the file's defaults":           {"defaults: {tx: 50ms}", "", []daemon{{}}, "50ms 3 ttl 0"},
		"a peer alone":                  {"", peer, nil, "300ms 3 ttl 254"},
		"a peer takes bgpd's profile":   {"", peer, []daemon{{profile: "wan"}}, "1s 5 ttl 0"},
		"so does one that was imported": {imported + "}]", "", []daemon{{profile: "wan"}}, "1s 5 ttl 0"},
		"a peer's own, though slower": {"", peer + "  transmit-interval 2000", []daemon{{profile: "wan"}},
			"2s 5 ttl 0"},
		"a peer's stock value": {"", peer + "  transmit-interval 300", []daemon{{profile: "wan"}},
			"1s 5 ttl 0"},
		"hops":                        {"", peer, []daemon{{minTTL: 251}}, "300ms 3 ttl 251"},
		"a peer's TTL before hops":    {"", peer + "  minimum-ttl 10", []daemon{{minTTL: 254}}, "300ms 3 ttl 10"},
		"a session's TTL before hops": {imported + ", min-ttl: 10}]", "", []daemon{{minTTL: 254}}, "300ms 3 ttl 10"},
		"a profile's TTL before hops": {"", "", []daemon{{"far", 254}}, "300ms 3 ttl 20"},
		"a profile in both": {"profiles: [{name: far, tx: 70ms, min-ttl: 9}]", "", []daemon{{"far", 0}},
			"70ms 3 ttl 20"},
		"a peer's shutdown": {imported + "}]", peer + "  shutdown", []daemon{{}},
			"300ms 3 ttl 0 shut down"},
		"keys that cannot be had":   {"", peer, []daemon{{profile: "signed"}}, "300ms 3 ttl 0 shut down signed"},
		"and a client without them": {"", "", []daemon{{profile: "signed"}, {}}, "300ms 3 ttl 0 signed"},
		"and a session without any": {imported + ", auth: {type: none}}]", "", []daemon{{"signed", 0}},
			"300ms 3 ttl 0 signed"},
	} {
		file, err := config.Parse("f.yaml", []byte(c.file))
		labtest.Must(t, err)
		document, _ := frrconf.Parse(profiles + c.frr)
		all := file.WithFRR(new(document.MeaningAt(time.Now()).FRR))
		path, err := config.ParseSession(config.Values{"peer": "192.0.2.2", "local": "192.0.2.1", "multihop": "true"})
		labtest.Must(t, err)
		g := &Group{Path: path.Path}
		for _, e := range all.Sessions {
			g.Requests = append(g.Requests, &Request{Origin: Static, Entry: e})
		}
		for _, e := range all.FRR.Peers {
			g.Requests = append(g.Requests, &Request{Origin: FRRPeer, Entry: e})
		}
		for _, d := range c.daemons {
			e := &config.Entry{Path: g.Path, Profile: d.profile, Settings: config.Settings{MinTTL: d.minTTL}}
			g.Requests = append(g.Requests, &Request{FRRDaemon: true, Entry: e})
		}
		s := Merge(g, &hal.Location{}, all, UnknownHost{})
		got := fmt.Sprint(s.TX, " ", s.Multiplier, " ttl ", s.MinTTL)
		if s.Shutdown == config.On {
			got += " shut down"
		}
		if s.Auth.Signs() {
			got += " signed"
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
