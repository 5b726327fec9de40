package control

import (
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/health"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/simtest"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const twoUplinks = `
sessions: [{name: isp, peer: 10.0.0.2}]
routes:
  - {prefix: default, via: 10.0.0.2, metric: 10}
  - {prefix: default, via: 10.0.1.2, metric: 20, on-admin-down: withdraw}
rules: [{priority: 100, table: 7, peer: 10.0.0.2}]`

func (r *rig) drain(peer string, drain, force bool) (string, error) {
	request := &operatorapi.SetDrainRequest{Selector: &api.Selector{Peer: peer}, Drain: drain, Force: force}
	response, err := r.SetDrain(r.Context(), request)
	return strings.Join(response.GetNotes(), "\n"), err
}

func (r *rig) status() *operatorapi.GetStatusResponse {
	stream, err := r.GetStatus(r.Context(), &operatorapi.GetStatusRequest{})
	labtest.Must(r, err)
	all := &operatorapi.GetStatusResponse{}
	for {
		batch, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return all
		}
		labtest.Must(r, err)
		proto.Merge(all, batch)
	}
}

// expectProblems checks their kinds.
func (r *rig) expectProblems(want ...health.Kind) {
	r.Helper()
	var got []health.Kind
	for _, p := range r.status().GetProblems() {
		got = append(got, health.Kind(p.GetKind()))
	}
	if !slices.Equal(got, want) {
		r.Errorf("the problems are %v, want %v", r.status().GetProblems(), want)
	}
}

// history returns the records since a time, each in a few words.
func (r *rig) history(since time.Time) (lines []string) {
	stream, err := r.ReadJournal(r.Context(), &operatorapi.ReadJournalRequest{})
	labtest.Must(r, err)
	var content []byte
	for err == nil {
		var part *operatorapi.ReadJournalResponse
		part, err = stream.Recv()
		content = append(content, part.GetData()...)
	}
	selection := &journal.Selection{Wants: func(record *journal.Record) bool { return !record.At().Before(since) }}
	selection.Take(content)
	for _, record := range selection.Records() {
		words := []string{record.GetPeer(), record.GetName(), record.GetKind(), record.GetEvent(), record.GetTo()}
		lines = append(lines, strings.Join(strings.Fields(strings.Join(words, " ")), " "))
	}
	return lines
}

func (r *rig) expectText(text string, err error, want string) {
	r.Helper()
	if err != nil || text != want {
		r.Errorf("got %q and %v, want %q", text, err, want)
	}
}

func TestDrainMovesTrafficAndLeavesTheSessionAlone(t *testing.T) {
	runWith(t, twoUplinks, func(r *rig) {
		simtest.Pass(time.Second)
		began := time.Now()
		notes, err := r.drain("isp", true, false)
		r.expectText(notes, err, "withdrawn: route 0.0.0.0/0 via 10.0.0.2 metric 10\nwithdrawn: rule 100 table 7")
		notes, err = r.drain("10.0.0.2", true, false)
		r.expectText(notes, err, "Nothing has moved.")
		_, err = r.drain("10.0.1.2", true, false)
		r.expectError(err, codes.FailedPrecondition, "last next hop for 0.0.0.0/0; give --force")
		r.expectProblems(health.Drained)
		if got := r.history(began); len(got) != 4 || !slices.Contains(got, "10.0.0.2 isp action drain") ||
			!slices.Contains(got, "10.0.0.2 isp rule withdrawn") {
			t.Errorf("the history is %q", got)
		}

		// A drain outlasts a failure, and an undrain puts back nothing that has failed.
		for _, cut := range []bool{true, false, true} {
			r.world.Set(0, simtest.Condition{Cut: cut})
			simtest.Pass(5 * time.Second)
			if hops := r.world.Hops(netip.Prefix{}); len(hops) != 1 || len(r.world.Rules()) != 0 {
				t.Errorf("while drained the next hops are %v", hops)
			}
		}
		notes, err = r.drain("isp", false, false)
		if err != nil || !strings.HasPrefix(notes, "not installed: route 0.0.0.0/0 via 10.0.0.2 metric 10, since its") {
			t.Errorf("got %q and %v", notes, err)
		}

		notes, err = r.drain("10.0.1.2", true, true)
		r.expectText(notes, err, "withdrawn: route 0.0.0.0/0 via 10.0.1.2 metric 20")
		notes, err = r.drain("10.0.1.2@eth1", false, false)
		r.expectText(notes, err, "installed: route 0.0.0.0/0 via 10.0.1.2 metric 20")
		if r.world.Flaps(1) != 0 {
			t.Error("the peer saw a flap")
		}
		r.expectProblems()
	})
}

func TestADrainOutlastsItsSession(t *testing.T) {
	run(t, func(r *rig) {
		_, leave := r.request(&api.RequestSessionRequest{Peer: gateway, Client: "gobgp"})
		simtest.Pass(3 * time.Second)
		notes, err := r.drain(gateway, true, false)
		r.expectText(notes, err,
			"No route or rule follows it, so nothing has moved.\nTraffic of gobgp stays on the link: drain it there.")
		leave()
		r.expectStates()
		r.expectProblems(health.Drained)
		_, err = r.drain(gateway, false, false)
		labtest.Must(t, err)
		r.expectProblems()
		_, err = r.drain(gateway, false, false)
		r.expectError(err, codes.NotFound, "no session")
	})
}

func TestAShutdownSaysWhatStaysAndWhoMadeIt(t *testing.T) {
	runWith(t, twoUplinks, func(r *rig) {
		for peer, want := range map[string]string{
			"isp": "stays: route 0.0.0.0/0 via 10.0.0.2 metric 10|stays: rule 100 table 7|" +
				"A shutdown is no failure, so traffic stays on the link. To move it: bfdctl drain isp",
			"10.0.1.2": "withdrawn: route 0.0.0.0/0 via 10.0.1.2 metric 20",
		} {
			selector := &api.Selector{Peer: peer}
			response, err := r.SetShutdown(r.Context(), &api.SetShutdownRequest{Selector: selector, Shutdown: true})
			r.expectText(strings.Join(response.GetNotes(), "|"), err, want)
			history := r.list(selector)[0].GetHistory()
			r.expectText(history[len(history)-1].GetReason(), nil, "shut down by an operator, with bfdctl or gNMI")
		}
	})
}

func TestAFailureIsRememberedAfterItsSessionIsDeleted(t *testing.T) {
	run(t, func(r *rig) {
		_, leave := r.request(&api.RequestSessionRequest{Peer: gateway})
		simtest.Pass(3 * time.Second)
		began := time.Now()
		r.world.Set(1, simtest.Condition{Cut: true})
		simtest.Pass(2 * time.Second)
		r.expectProblems()
		leave()
		simtest.Pass(10 * time.Minute)
		r.expectProblems(health.Deleted)
		failures := r.status().GetFailures()
		if len(failures) != 1 || failures[0].GetSession().GetPeer() != gateway || failures[0].GetCount() != 1 {
			t.Errorf("the recent failures are %v", failures)
		}
		r.expectText(strings.Join(r.history(began), "|"), nil, "10.0.1.2 state down|10.0.1.2 deleted")

		// Once the path has worked again, its client may go without a word.
		r.world.Set(1, simtest.Condition{})
		_, leave = r.request(&api.RequestSessionRequest{Peer: gateway})
		r.expectStates(up)
		leave()
		r.expectStates()
		r.expectProblems()
	})
}

func TestAShadowedRouteIsAProblem(t *testing.T) {
	runWith(t, twoUplinks, func(r *rig) {
		theirs := platform.Route{Hops: []platform.NextHop{{Via: simtest.Peer(2), Link: 3}}}
		theirs.RouteKey = platform.RouteKey{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Table: 254, Metric: 15}
		r.world.AddRoute(theirs, false)
		simtest.Pass(time.Second)
		r.expectProblems(health.Shadowed)
	})
}
