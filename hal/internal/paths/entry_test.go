package paths

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"
)

func TestEntriesReturnWhatWasSetThoughTheyShareForms(t *testing.T) {
	address := rapid.SampledFrom([]netip.Addr{{}, addr("192.0.2.2"), addr("192.0.2.3")})
	rapid.Check(t, func(t *rapid.T) {
		link := &anchor{}
		entries := []*Entry{{anchor: link}, {anchor: link}}
		addressings := map[*Entry]Addressing{}
		routes := map[*Entry]Route{}
		for range 10 {
			a := Addressing{SourcePort: rapid.Uint16().Draw(t, "port")}
			a.Path.Peer = address.Draw(t, "peer")
			r := Route{Key: Key{Peer: address.Draw(t, "key")}, nextHop: address.Draw(t, "next hop")}
			r.PeerMAC[5] = rapid.Byte().Draw(t, "MAC")
			e := rapid.SampledFrom(entries).Draw(t, "entry")
			e.set(a, r)
			e.shareForm()
			addressings[e] = a
			routes[e] = r
			for e := range routes {
				if e.Addressing() != addressings[e] || e.Route() != routes[e] {
					t.Fatalf("got %+v and %+v, want %+v and %+v", e.Addressing(), e.Route(), addressings[e], routes[e])
				}
			}
		}
	})
}
