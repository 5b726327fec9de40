package ctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

// These fields are promised for good.
type routesJSON struct {
	Routes []routeJSON `json:"routes"`
	Rules  []ruleJSON  `json:"rules"`
}

type routeJSON struct {
	Prefix     string  `json:"prefix"`
	Via        string  `json:"via"`
	Interface  string  `json:"interface"`
	VRF        string  `json:"vrf"`
	Table      *uint32 `json:"table"`
	Metric     uint32  `json:"metric"`
	ShadowedBy *string `json:"shadowed_by"`
	trackingJSON
}

type ruleJSON struct {
	Priority uint32 `json:"priority"`
	From     string `json:"from"`
	To       string `json:"to"`
	Input    string `json:"iif"`
	Output   string `json:"oif"`
	Mark     uint32 `json:"fwmark"`
	MarkMask uint32 `json:"fwmask"`
	Table    uint32 `json:"table"`
	trackingJSON
}

type trackingJSON struct {
	Installed bool    `json:"installed"`
	Reason    string  `json:"reason"`
	Peer      *string `json:"peer"`
	State     *string `json:"state"`
}

func (p *program) showRoutes() *cobra.Command {
	return p.jsonFlag(&cobra.Command{
		Use:     "routes",
		Aliases: []string{"rules"},
		Short:   "Show each route's next hops and each rule, whether it is installed, and why not",
		Args:    cobra.NoArgs,
		RunE: p.call(func(ctx context.Context, c *client.Client, _ []string) error {
			stream, err := c.ListRoutes(ctx, &api.ListRoutesRequest{})
			if err != nil {
				return err
			}
			all := &api.ListRoutesResponse{}
			if err := mergeBatches(stream, all); err != nil {
				return err
			}
			if p.json {
				return writeJSON(p.screen, toRoutesJSON(all), "  ")
			}
			p.printRoutes(all.GetRoutes())
			p.printRules(all.GetRules())
			p.line(tallyRoutes(all))
			return nil
		}),
	})
}

// mergeBatches reads a stream to its end, into one message.
func mergeBatches[M any, P interface {
	*M
	proto.Message
}](stream grpc.ServerStreamingClient[M], all P) error {
	for {
		batch, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		proto.Merge(all, P(batch))
	}
}

func (s screen) printRoutes(routes []*api.Route) {
	if len(routes) == 0 {
		return
	}
	rows := [][]string{{"Prefix", "Via", "Interface", "Table", "Metric", "State", "Installed"}}
	for _, r := range routes {
		rows = append(rows, []string{
			r.GetPrefix(), orDash(r.GetVia()), orDash(r.GetInterface()), tableName(r.GetTable()),
			number(r.GetMetric()), stateTitles[r.GetTracking().GetState()], "",
		})
	}
	rows, dropped := fit(rows, s.width, "Metric", "Table", "Interface", "State")
	for i, r := range routes {
		row := rows[i+1]
		row[len(row)-1] = installedText(r.GetTracking())
	}
	s.printWrappedTable(rows)
	s.printDropped(dropped)
	s.line("")
}

func (s screen) printRules(rules []*api.Rule) {
	if len(rules) == 0 {
		return
	}
	rows := [][]string{{"Priority", "Match", "Table", "Peer", "State", "Installed"}}
	for _, r := range rules {
		t := r.GetTracking()
		rows = append(rows, []string{
			number(r.GetPriority()), ruleMatch(r), tableName(r.GetTable()), t.GetPeer(), stateTitles[t.GetState()], "",
		})
	}
	rows, dropped := fit(rows, s.width, "Peer", "State", "Match")
	for i, r := range rules {
		row := rows[i+1]
		row[len(row)-1] = installedText(r.GetTracking())
	}
	s.printWrappedTable(rows)
	s.printDropped(dropped)
	s.line("")
}

func installedText(t *api.Tracking) string {
	switch {
	case !t.GetInstalled():
		return "no: " + t.GetReason()
	case t.GetReason() != "":
		return "yes, but " + t.GetReason()
	}
	return "yes"
}

func tableName(table uint32) string {
	if table == unix.RT_TABLE_MAIN {
		return "main"
	}
	return orDash(number(table))
}

// ruleMatch words a rule's selectors as ip rule does.
func ruleMatch(r *api.Rule) string {
	var words []string
	add := func(key, value string) {
		if value != "" {
			words = append(words, key, value)
		}
	}
	add("from", r.GetFrom())
	add("to", r.GetTo())
	add("iif", r.GetIif())
	add("oif", r.GetOif())
	if r.GetFwmark() != 0 {
		add("fwmark", strings.TrimSuffix(fmt.Sprintf("%#x/%#x", r.GetFwmark(), r.GetFwmask()), "/0xffffffff"))
	}
	if len(words) == 0 {
		return "all"
	}
	return strings.Join(words, " ")
}

func tallyRoutes(all *api.ListRoutesResponse) string {
	return fmt.Sprintf("Next hops: %d, %d installed. Rules: %d, %d installed.",
		len(all.GetRoutes()), countInstalled(all.GetRoutes()), len(all.GetRules()), countInstalled(all.GetRules()))
}

func countInstalled[T interface{ GetTracking() *api.Tracking }](all []T) (count int) {
	for _, item := range all {
		if item.GetTracking().GetInstalled() {
			count++
		}
	}
	return count
}

func toRoutesJSON(all *api.ListRoutesResponse) routesJSON {
	out := routesJSON{Routes: []routeJSON{}, Rules: []ruleJSON{}}
	for _, r := range all.GetRoutes() {
		out.Routes = append(out.Routes, routeJSON{
			r.GetPrefix(), r.GetVia(), r.GetInterface(), r.GetVrf(), nilIfZero(r.GetTable()), r.GetMetric(),
			nilIfZero(r.GetTracking().GetShadowedBy()), toTrackingJSON(r.GetTracking()),
		})
	}
	for _, r := range all.GetRules() {
		out.Rules = append(out.Rules, ruleJSON{
			r.GetPriority(), r.GetFrom(), r.GetTo(), r.GetIif(), r.GetOif(), r.GetFwmark(), r.GetFwmask(), r.GetTable(),
			toTrackingJSON(r.GetTracking()),
		})
	}
	return out
}

func toTrackingJSON(t *api.Tracking) trackingJSON {
	return trackingJSON{t.GetInstalled(), t.GetReason(), nilIfZero(t.GetPeer()), nilIfZero(stateKeywords[t.GetState()])}
}
