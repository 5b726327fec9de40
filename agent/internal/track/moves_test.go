package track

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
)

// expectMoves checks those since the last call.
func (r *rig) expectMoves(want ...string) {
	r.Helper()
	var got []string
	for _, m := range r.tracker.Moves().Take() {
		got = append(got, fmt.Sprintf("%v %v %s: %s", m.Session.Peer, m.Installed, &m, m.Why))
	}
	if !slices.Equal(got, want) {
		r.Errorf("the moves are %q, want %q", got, want)
	}
}

func TestEachRouteAndRuleThatComesOrGoesIsTold(t *testing.T) {
	const route = "203.0.113.0/24 via 10.0.0.2 dev eth0: "
	const rule = "100 table 7: "
	run(t, fmt.Sprintf(routeAndRule, "probe"), func(r *rig) {
		r.tracker.Moves().Take()
		r.after(condition{Cut: true}, handshake)
		r.expectMoves("10.0.0.2 false "+route+"its session is down", "10.0.0.2 false "+rule+"its session is down")
		r.after(condition{}, handshake)
		r.expectMoves("10.0.0.2 true "+route+"its session is Up", "10.0.0.2 true "+rule+"its session is Up")

		r.DeleteRoutes(true)
		simtest.Pass(handshake)
		r.expectMoves("10.0.0.2 false "+route+whyLost, "10.0.0.2 true "+route+"its session is Up")

		r.stop(true)
		r.start()
		simtest.Pass(handshake)
		r.expectMoves()

		r.stop(false)
		r.expectMoves("10.0.0.2 false "+route+"the agent stops", "10.0.0.2 false "+rule+"the agent stops")
		r.start()
	})
}
