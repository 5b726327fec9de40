package control

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The API's enumerations are ours, shifted past their unspecified value.
func toState(s wire.State) api.State { return api.State(s + 1) }

func (s *Server) toSession(session *status.Status, verdict status.Verdict) *api.Session {
	out := toSession(session, verdict)
	out.Description = s.store.Config().DescriptionOf(session.Name)
	return out
}

func toSession(s *status.Status, verdict status.Verdict) *api.Session {
	out := &api.Session{
		Name: s.Name, Peer: s.Path.Peer.String(), Local: toAddress(s.Path.Local),
		Interface: rpc.Text(s.Path.Interface), Member: rpc.Text(s.Path.Member),
		Device: rpc.Text(s.Device.Name), Vrf: rpc.Text(s.Path.VRF), Multihop: s.Path.Multihop,
		State: toState(s.Shown()), Stale: s.Stale(), Verdict: api.Verdict(verdict + 1),
		Since: toTime(s.ShownSince()), LastFailure: toTime(s.LastFailure), Failures: s.Failures, Ups: s.Ups,
		LocalDiscriminator: uint32(s.LocalDiscr), Passive: s.Config.Passive,
		Configured: toTimers(s.Config.TX, s.Config.RX, s.Config.Multiplier),
		Auth:       s.AuthType.String(), MinTtl: uint32(s.MinTTL), PadTo: uint32(s.PadTo),
		Clients: s.ClientNames(), Hal: s.Location.Backend, HalReason: rpc.Text(s.Location.Note),
		Dscp: new(uint32(s.DSCP.Value())), HostStackReason: rpc.Text(s.Location.Stack),
		Profiles: toTexts(s.Profiles), UnknownProfiles: toTexts(s.UnknownProfiles),
	}
	for _, id := range []byte(s.KeyIDs) {
		out.KeyIds = append(out.KeyIds, uint32(id))
	}
	if s.Opaque {
		return out
	}
	out.Protocol = &api.Protocol{
		Diagnostic: s.Diag.String(), RemoteDiscriminator: uint32(s.RemoteDiscr()),
		TxInterval: durationpb.New(s.TxInterval()), RxInterval: durationpb.New(s.RxInterval()),
		DetectionTime: durationpb.New(s.DetectionTime()),
		SourcePort:    uint32(s.SourcePort), LocalMac: toMAC(s.Location.LocalMAC), PeerMac: toMAC(s.Location.PeerMAC),
		ControlPlaneIndependent: new(s.AdvertisedC),
	}
	if r := s.Remote; r.MyDiscriminator != 0 {
		out.Protocol.RemoteState = toState(r.State)
		out.Protocol.RemoteDiagnostic = r.Diagnostic.String()
		out.Protocol.Remote = toTimers(r.DesiredMinTx, r.RequiredMinRx, r.DetectMult)
		out.Protocol.RemoteControlPlaneIndependent = new(r.Flags.Has(wire.ControlPlaneIndependent))
	}
	return out
}

// samplesFor returns the dropped packets that may explain sessions. It troubles no
// backend if all are Up.
func (s *Server) samplesFor(sessions []*status.Status) (samples []hal.Sample) {
	if !slices.ContainsFunc(sessions, func(session *status.Status) bool { return session.State != wire.Up }) {
		return nil
	}
	for _, usage := range s.manager.Usage() {
		samples = append(samples, usage.Samples...)
	}
	return samples
}

func toHistory(history []status.Transition) (out []*api.Transition) {
	for _, t := range history {
		out = append(out, &api.Transition{
			Time: toTime(t.Time), From: toState(t.From), To: toState(t.To), Reason: rpc.Text(t.Reason),
		})
	}
	return out
}

func toCounters(c hal.Counters, auth wire.AuthType) *api.Counters {
	out := &api.Counters{
		Sent: c.Sent, Received: c.Received, Dropped: c.Dropped,
		LastReceived: toTime(c.LastReceived), LongestSilence: durationpb.New(c.LongestSilence),
	}
	if c.Dropped > 0 {
		out.LastDropReason = c.LastDiscard.String()
	}
	if c.Loss.Counted {
		out.Lost = new(c.Loss.Packets)
		out.LostLately = uint32(c.Loss.Lately)
	}
	if c.HasPeerKeyID && auth != wire.NoAuth {
		out.RemoteKeyId = new(uint32(c.PeerKeyID))
	}
	return out
}

func toTimers(tx, rx time.Duration, multiplier uint8) *api.Timers {
	return &api.Timers{Tx: durationpb.New(tx), Rx: durationpb.New(rx), Multiplier: uint32(multiplier)}
}

func toTime(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}

func toAddress(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func toMAC(mac [6]byte) string {
	if mac == [6]byte{} {
		return ""
	}
	return net.HardwareAddr(mac[:]).String()
}
