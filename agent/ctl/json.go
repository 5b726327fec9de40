package ctl

import (
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
)

// These fields are promised for good. What is not known is null.
type sessionJSON struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	Peer        string `json:"peer"`
	Local       string `json:"local"`
	Interface   string `json:"interface"`
	Member      string `json:"member"`
	Device      string `json:"device"`
	VRF         string `json:"vrf"`
	Multihop    bool   `json:"multihop"`

	State            string     `json:"state"`
	Stale            bool       `json:"stale"`
	Verdict          string     `json:"verdict"`
	Explanation      string     `json:"explanation"`
	Diagnostic       *string    `json:"diagnostic"`
	RemoteState      *string    `json:"remote_state"`
	RemoteDiagnostic *string    `json:"remote_diagnostic"`
	Since            *time.Time `json:"since"`
	LastFailure      *time.Time `json:"last_failure"`
	Failures         uint64     `json:"failures"`
	LostPackets      *uint64    `json:"lost_packets"`

	LocalDiscriminator  uint32      `json:"local_discriminator"`
	RemoteDiscriminator *uint32     `json:"remote_discriminator"`
	SourcePort          *uint32     `json:"source_port"`
	TXInterval          *int64      `json:"tx_interval_us"`
	RXInterval          *int64      `json:"rx_interval_us"`
	DetectionTime       *int64      `json:"detection_time_us"`
	Configured          *timersJSON `json:"configured"`
	Remote              *timersJSON `json:"remote"`
	Role                string      `json:"role"`
	Auth                string      `json:"auth"`
	KeyID               *uint32     `json:"key_id"`
	AcceptedKeyIDs      []uint32    `json:"accepted_key_ids"`
	RemoteKeyID         *uint32     `json:"remote_key_id"`
	MinTTL              uint32      `json:"min_ttl"`
	PadTo               uint32      `json:"pad_to"`
	DSCP                *uint32     `json:"dscp"`

	Profiles          []string `json:"profiles"`
	UnknownProfiles   []string `json:"unknown_profiles"`
	Independent       *bool    `json:"control_plane_independent"`
	RemoteIndependent *bool    `json:"remote_control_plane_independent"`

	HAL             string           `json:"hal"`
	HALReason       string           `json:"hal_reason"`
	HostStack       bool             `json:"host_stack"`
	HostStackReason string           `json:"host_stack_reason"`
	Clients         []string         `json:"clients"`
	Counters        *countersJSON    `json:"counters"`
	History         []transitionJSON `json:"history"`
}

type timersJSON struct {
	TX         int64  `json:"tx_us"`
	RX         int64  `json:"rx_us"`
	Multiplier uint32 `json:"multiplier"`
}

type countersJSON struct {
	Sent           uint64 `json:"sent"`
	Received       uint64 `json:"received"`
	Dropped        uint64 `json:"dropped"`
	LastDropReason string `json:"last_drop_reason"`
	LongestSilence int64  `json:"longest_silence_us"`
}

// From is null for a session that is new, and To for one that is deleted.
type transitionJSON struct {
	Time   time.Time `json:"time"`
	From   *string   `json:"from"`
	To     *string   `json:"to"`
	Reason string    `json:"reason"`
}

// An eventJSON is a line of watch: a transition, beside its session's fields.
type eventJSON struct {
	transitionJSON
	sessionJSON
}

type backendJSON struct {
	Name     string            `json:"name"`
	Healthy  bool              `json:"healthy"`
	Problem  string            `json:"problem"`
	Sessions uint32            `json:"sessions"`
	Capacity *uint32           `json:"capacity"`
	Drops    map[string]uint64 `json:"drops"`
	Load     *float64          `json:"load"`
}

func toBackendJSON(b *api.Backend) backendJSON {
	return backendJSON{
		b.GetName(), b.GetProblem() == "", b.GetProblem(), b.GetSessions(), nilIfZero(b.GetCapacity()), b.GetDrops(),
		b.Load,
	}
}

var verdictKeywords = map[api.Verdict]string{
	api.Verdict_VERDICT_UNDECIDED: "undecided", api.Verdict_VERDICT_USABLE: "usable",
	api.Verdict_VERDICT_FAILED: "failed", api.Verdict_VERDICT_SHUT_DOWN: "shut-down",
}

func role(s *api.Session) string {
	if s.GetPassive() {
		return "passive"
	}
	return "active"
}

// nilIfZero returns nil for the zero value.
func nilIfZero[T string | uint32](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

func micros(d *durationpb.Duration) int64 { return d.AsDuration().Microseconds() }

func instant(t *timestamppb.Timestamp) *time.Time {
	if t == nil {
		return nil
	}
	return new(t.AsTime())
}

func toTimersJSON(t *api.Timers) *timersJSON {
	if t == nil {
		return nil
	}
	return &timersJSON{micros(t.GetTx()), micros(t.GetRx()), t.GetMultiplier()}
}

func toTransitionJSON(t *api.Transition) transitionJSON {
	return transitionJSON{
		t.GetTime().AsTime(), nilIfZero(stateKeywords[t.GetFrom()]), nilIfZero(stateKeywords[t.GetTo()]), t.GetReason(),
	}
}

func toJSON(s *api.Session) sessionJSON {
	out := sessionJSON{
		Name:               s.GetName(),
		Description:        s.GetDescription(),
		Peer:               s.GetPeer(),
		Local:              s.GetLocal(),
		Interface:          s.GetInterface(),
		Member:             s.GetMember(),
		Device:             s.GetDevice(),
		VRF:                s.GetVrf(),
		Multihop:           s.GetMultihop(),
		State:              stateKeywords[s.GetState()],
		Stale:              s.GetStale(),
		Verdict:            verdictKeywords[s.GetVerdict()],
		Explanation:        s.GetExplanation(),
		Since:              instant(s.GetSince()),
		LastFailure:        instant(s.GetLastFailure()),
		Failures:           s.GetFailures(),
		LocalDiscriminator: s.GetLocalDiscriminator(),
		Configured:         toTimersJSON(s.GetConfigured()),
		Role:               role(s),
		Auth:               s.GetAuth(),
		AcceptedKeyIDs:     append([]uint32{}, s.GetKeyIds()...),
		MinTTL:             s.GetMinTtl(),
		PadTo:              s.GetPadTo(),
		HAL:                s.GetHal(),
		HALReason:          s.GetHalReason(),
		HostStack:          s.GetHostStackReason() != "",
		HostStackReason:    s.GetHostStackReason(),
		Clients:            append([]string{}, s.GetClients()...),
		Profiles:           append([]string{}, s.GetProfiles()...),
		UnknownProfiles:    append([]string{}, s.GetUnknownProfiles()...),
		History:            []transitionJSON{},
	}
	if s != nil {
		out.DSCP = s.Dscp
	}
	if ids := s.GetKeyIds(); len(ids) > 0 {
		out.KeyID = &ids[0]
	}
	if p := s.GetProtocol(); p != nil {
		out.Diagnostic = new(p.GetDiagnostic())
		out.RemoteDiscriminator = new(p.GetRemoteDiscriminator())
		out.SourcePort = new(p.GetSourcePort())
		out.TXInterval = new(micros(p.GetTxInterval()))
		out.RXInterval = new(micros(p.GetRxInterval()))
		out.DetectionTime = new(micros(p.GetDetectionTime()))
		out.RemoteState = nilIfZero(stateKeywords[p.GetRemoteState()])
		out.RemoteDiagnostic = nilIfZero(p.GetRemoteDiagnostic())
		out.Remote = toTimersJSON(p.GetRemote())
		out.Independent = p.ControlPlaneIndependent
		out.RemoteIndependent = p.RemoteControlPlaneIndependent
	}
	if c := s.GetCounters(); c != nil {
		out.LostPackets = c.Lost
		out.RemoteKeyID = c.RemoteKeyId
		out.Counters = &countersJSON{
			c.GetSent(), c.GetReceived(), c.GetDropped(), c.GetLastDropReason(), micros(c.GetLongestSilence()),
		}
	}
	for _, t := range s.GetHistory() {
		out.History = append(out.History, toTransitionJSON(t))
	}
	return out
}

// These fields are promised for good. Those that a kind of record lacks are left out.
type recordJSON struct {
	Time      time.Time    `json:"time"`
	Kind      string       `json:"kind"`
	Peer      string       `json:"peer,omitempty"`
	Name      string       `json:"name,omitempty"`
	Local     string       `json:"local,omitempty"`
	Interface string       `json:"interface,omitempty"`
	Member    string       `json:"member,omitempty"`
	VRF       string       `json:"vrf,omitempty"`
	Multihop  bool         `json:"multihop,omitempty"`
	From      string       `json:"from,omitempty"`
	To        string       `json:"to,omitempty"`
	Event     string       `json:"event,omitempty"`
	Reason    string       `json:"reason"`
	Failure   *failureJSON `json:"failure,omitempty"`
	Items     []string     `json:"items,omitempty"`
	Who       string       `json:"who,omitempty"`
}

type failureJSON struct {
	GaveUpFirst string  `json:"gave_up_first"`
	Dropped     *string `json:"dropped"`
	Lost        uint32  `json:"lost_packets"`
	Paused      uint64  `json:"paused_us"`
	Late        uint64  `json:"late_us"`
}

func toRecordJSON(r *journal.Record) recordJSON {
	out := recordJSON{
		Time: r.At().UTC(), Kind: r.GetKind(), Peer: r.GetPeer(), Name: r.GetName(), Local: r.GetLocal(),
		Interface: r.GetInterface(), Member: r.GetMember(), VRF: r.GetVrf(), Multihop: r.GetMultihop(),
		From: r.GetFrom(), To: r.GetTo(), Event: r.GetEvent(), Reason: r.GetReason(), Items: r.GetItems(),
		Who: r.GetWho(),
	}
	if f := r.GetFailure(); f != nil {
		out.Failure = &failureJSON{"local", nilIfZero(f.GetDropped()), f.GetLost(), f.GetPausedUs(), f.GetLateUs()}
		if f.GetPeerGaveUpFirst() {
			out.Failure.GaveUpFirst = "peer"
		}
	}
	return out
}
