package control

import (
	"net/netip"

	"google.golang.org/grpc"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

type (
	routeStream  = grpc.ServerStreamingServer[api.ListRoutesResponse]
	configStream = grpc.ServerStreamingServer[api.ListConfigResponse]
)

// ListRoutes implements the RPC.
func (s *Server) ListRoutes(_ *api.ListRoutesRequest, stream routeStream) error {
	sessions := map[hal.Path]*status.Status{}
	for _, session := range s.manager.View().Sessions {
		sessions[session.Path] = session
	}
	err := s.tracker.Report(stream.Context(), func(routes []track.RouteReport, rules []track.RuleReport) error {
		response := &api.ListRoutesResponse{}
		for _, r := range routes {
			response.Routes = append(response.Routes, toRoute(r, sessions[r.Session]))
		}
		for _, r := range rules {
			response.Rules = append(response.Rules, toRule(r, sessions[r.Session]))
		}
		return stream.Send(response)
	})
	return rpc.Status(err)
}

func toRoute(r track.RouteReport, session *status.Status) *api.Route {
	return &api.Route{
		Prefix:    r.Route.PrefixText(),
		Via:       r.Route.ViaText(),
		Interface: rpc.Text(r.Interface),
		Vrf:       r.Route.VRF,
		Table:     r.Table,
		Metric:    r.Route.Metric,
		Tracking:  toTracking(r.Outcome, session),
	}
}

func toRule(r track.RuleReport, session *status.Status) *api.Rule {
	return &api.Rule{
		Priority: r.Rule.Priority,
		From:     toPrefix(r.Rule.From),
		To:       toPrefix(r.Rule.To),
		Iif:      r.Rule.Input,
		Oif:      r.Rule.Output,
		Fwmark:   r.Rule.Mark,
		Fwmask:   r.Rule.MarkMask,
		Table:    r.Rule.Table,
		Tracking: toTracking(r.Outcome, session),
	}
}

// toTracking takes a nil session if there is none.
func toTracking(o track.Outcome, session *status.Status) *api.Tracking {
	out := &api.Tracking{
		Installed: o.Installed, Reason: rpc.Text(o.Reason), ShadowedBy: rpc.Text(o.ShadowedBy),
		Peer: toAddress(o.Session.Peer),
	}
	if session != nil {
		out.State = toState(session.Shown())
	}
	switch {
	case !o.Failed:
	case session == nil:
		out.Reason = "it has no session; the log and /healthz say why"
	case session.Shown() == wire.Up:
		out.Reason = "its session is Up again, and has yet to last for the hold-down"
	}
	return out
}

func toPrefix(p netip.Prefix) string {
	if !p.IsValid() {
		return ""
	}
	return p.String()
}

// ListConfig implements the RPC.
func (s *Server) ListConfig(in *api.ListConfigRequest, stream configStream) error {
	c := s.store.Config()
	foundOn := map[string]string{}
	for _, session := range s.manager.View().Sessions {
		foundOn[session.Name] = session.Path.Interface
	}
	response := &api.ListConfigResponse{File: rpc.Text(c.File), Warnings: toTexts(c.Warnings)}
	for d := range c.Describe(foundOn) {
		if len(d.Settings) == 0 && d.Name == "" || in.GetName() != "" && in.GetName() != d.Name {
			continue
		}
		if len(response.Entries) == listBatch {
			if err := stream.Send(response); err != nil {
				return err
			}
			response = &api.ListConfigResponse{File: response.GetFile()}
		}
		response.Entries = append(response.Entries, toConfigEntry(d))
	}
	return stream.Send(response)
}

func toConfigEntry(d config.Description) *api.ConfigEntry {
	entry := &api.ConfigEntry{Section: d.Section, Name: rpc.Text(d.Name)}
	for _, setting := range d.Settings {
		entry.Settings = append(entry.Settings, &api.Setting{
			Key:           setting.Key,
			Value:         rpc.Text(setting.Value),
			Hidden:        setting.Hidden,
			Source:        string(setting.Source),
			Line:          uint32(setting.Line),
			InheritedFrom: setting.InheritedFrom,
		})
	}
	return entry
}

func toTexts(all []string) (texts []string) {
	for _, text := range all {
		texts = append(texts, rpc.Text(text))
	}
	return texts
}
