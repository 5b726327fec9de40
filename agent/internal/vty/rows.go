package vty

import (
	"cmp"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// This file is a session under the keys and in the words of bfdd, from 8.4 to 10.7. Intervals are in
// milliseconds. What belongs to the Echo function stays zero, as in a bfdd that does not use that.

// A heading names a session. As in bfdd, it has the local address and the interface only if they were asked for.
type heading struct {
	Multihop  bool   `json:"multihop"`
	Peer      string `json:"peer"`
	Local     string `json:"local,omitempty"`
	VRF       string `json:"vrf"`
	Interface string `json:"interface,omitempty"`
	Label     string `json:"label,omitempty"`
}

type authentication struct {
	Enabled    bool   `json:"enabled"`
	Configured bool   `json:"configured"`
	KeyChain   string `json:"key-chain-name,omitempty"`
	Meticulous *bool  `json:"key-algorithm-meticulous,omitempty"`
	Type       string `json:"cryptoName,omitempty"`
}

type peer struct {
	heading
	Authentication   authentication `json:"authentication"`
	ID               uint32         `json:"id"`
	RemoteID         uint32         `json:"remote-id"`
	Passive          bool           `json:"passive-mode"`
	LogsChanges      bool           `json:"log-session-changes"`
	MinTTL           uint8          `json:"minimum-ttl,omitempty"`
	Status           string         `json:"status"`
	Uptime           *int64         `json:"uptime,omitempty"`
	Downtime         *int64         `json:"downtime,omitempty"`
	Diagnostic       string         `json:"diagnostic"`
	RemoteDiagnostic string         `json:"remote-diagnostic"`
	Type             string         `json:"type"`
	Profile          string         `json:"profile,omitempty"`
	RX               int64          `json:"receive-interval"`
	TX               int64          `json:"transmit-interval"`
	ActualTX         int64          `json:"transmit-interval-actual,omitempty"`
	Detection        int64          `json:"detection-timeout,omitempty"`
	EchoRX           int64          `json:"echo-receive-interval"`
	EchoTX           int64          `json:"echo-transmit-interval"`
	Multiplier       uint8          `json:"detect-multiplier"`
	RemoteRX         int64          `json:"remote-receive-interval"`
	RemoteTX         int64          `json:"remote-transmit-interval"`
	RemoteEchoRX     int64          `json:"remote-echo-receive-interval"`
	RemoteMultiplier uint8          `json:"remote-detect-multiplier"`
	MinRTT           int64          `json:"rtt-min"`
	MeanRTT          int64          `json:"rtt-avg"`
	MaxRTT           int64          `json:"rtt-max"`

	source string // the local address, also one that was found
}

type counters struct {
	heading
	ID            uint32 `json:"id"`
	Received      uint64 `json:"control-packet-input"`
	Dropped       uint64 `json:"controlPacketBadInput"`
	Sent          uint64 `json:"control-packet-output"`
	EchoReceived  uint64 `json:"echo-packet-input"`
	EchoSent      uint64 `json:"echo-packet-output"`
	Ups           uint64 `json:"session-up"`
	Downs         uint64 `json:"session-down"`
	Notifications uint64 `json:"zebra-notifications"`
}

var (
	stateWords = [...]string{wire.AdminDown: "shutdown", wire.Down: "down", wire.Init: "init", wire.Up: "up"}
	authWords  = [...]string{
		"", "simple-password", "keyed-md5", "meticulous keyed-md5", "keyed-sha1", "meticulous keyed-sha1",
	}
	diagnosticWords = [...]string{
		"ok", "control detection time expired", "echo function failed", "neighbor signaled session down",
		"forwarding plane reset", "path down", "concatenated path down", "administratively down",
		"reverse concatenated path down", "unknown",
	}

	// unheard is what bfdd shows of a peer that has said nothing.
	unheard = wire.Packet{DetectMult: 3, DesiredMinTx: time.Second, RequiredMinRx: time.Second}
)

func diagnosticText(d wire.Diagnostic) string {
	return diagnosticWords[min(int(d), len(diagnosticWords)-1)]
}

func profileOf(s *status.Status) string {
	return cmp.Or(slices.Concat(s.Profiles, s.UnknownProfiles)...)
}

func headingOf(s *status.Status, x frrconf.Extras) heading {
	h := heading{Multihop: s.Path.Multihop, Peer: s.Path.Peer.String(), VRF: cmp.Or(s.Path.VRF, defaultVRF),
		Label: x.Label}
	if s.NamesLocal {
		h.Local = s.Path.Local.String()
	}
	if s.NamesInterface {
		h.Interface = interfaceOf(s)
	}
	return h
}

func peerOf(s *status.Status, d *frrconf.Document, now time.Time) peer {
	x := d.ExtrasOf(s.HostPath(), profileOf(s))
	remote := s.Remote
	if remote.MyDiscriminator == 0 && !s.Opaque {
		remote = unheard
	}
	p := peer{
		heading:          headingOf(s, x),
		Authentication:   authenticationOf(s, x),
		ID:               uint32(s.LocalDiscr),
		RemoteID:         uint32(s.RemoteDiscr()),
		Passive:          s.Config.Passive,
		LogsChanges:      x.LogsChanges,
		Status:           stateWords[s.Shown()],
		Diagnostic:       diagnosticText(s.Diag),
		RemoteDiagnostic: diagnosticText(remote.Diagnostic),
		Type:             "dynamic",
		Profile:          profileOf(s),
		RX:               s.Config.RX.Milliseconds(),
		TX:               s.Config.TX.Milliseconds(),
		ActualTX:         s.TxInterval().Milliseconds(),
		Detection:        s.DetectionTime().Milliseconds(),
		Multiplier:       s.Config.Multiplier,
		RemoteRX:         remote.RequiredMinRx.Milliseconds(),
		RemoteTX:         remote.DesiredMinTx.Milliseconds(),
		RemoteEchoRX:     remote.RequiredMinEchoRx.Milliseconds(),
		RemoteMultiplier: remote.DetectMult,
		source:           "unknown",
	}
	if s.Path.Local.IsValid() {
		p.source = s.Path.Local.String()
	}
	if s.Path.Multihop {
		p.MinTTL = max(s.MinTTL, 1)
	}
	clients := s.ClientNames()
	if slices.Contains(clients, static.Client) || slices.Contains(clients, static.FRRPeerClient) {
		p.Type = "configured"
	}
	seconds := new(int64(now.Sub(s.Since).Seconds()))
	switch s.Shown() {
	case wire.Up:
		p.Uptime = seconds
	case wire.Down:
		p.Downtime = seconds
	default:
	}
	return p
}

// authenticationOf knows that a key chain gives only passwords. Any other type under one
// stands in for keys that cannot be had.
func authenticationOf(s *status.Status, x frrconf.Extras) authentication {
	a := authentication{Configured: s.AuthType != wire.NoAuth, KeyChain: x.KeyChain}
	a.Enabled = a.Configured && (x.KeyChain == "" || s.AuthType == wire.SimplePassword)
	if a.Enabled {
		a.Type = authWords[s.AuthType]
		a.Meticulous = new(s.AuthType == wire.MeticulousKeyedMD5 || s.AuthType == wire.MeticulousKeyedSHA1)
	}
	return a
}

// countersOf counts packets from when they were cleared. It has one notification for each change to
// and from Up, without the answers to registrations that bfdd counts too.
func countersOf(s *status.Status, d *frrconf.Document, now, cleared hal.Counters) counters {
	if now.Sent < cleared.Sent || now.Received < cleared.Received || now.Dropped < cleared.Dropped {
		cleared = hal.Counters{} // its backend has started afresh
	}
	downs := s.Ups
	if s.State == wire.Up && downs > 0 {
		downs--
	}
	return counters{
		heading:       headingOf(s, d.ExtrasOf(s.HostPath(), "")),
		ID:            uint32(s.LocalDiscr),
		Received:      now.Received - cleared.Received,
		Dropped:       now.Dropped - cleared.Dropped,
		Sent:          now.Sent - cleared.Sent,
		Ups:           s.Ups,
		Downs:         downs,
		Notifications: s.Ups + downs,
	}
}
