package journal

import (
	"net/netip"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
)

//go:generate protoc --proto_path=../../.. --go_out=../../.. --go_opt=paths=source_relative agent/internal/journal/record.proto

// The kinds of Record.
const (
	KindState   = "state"
	KindDeleted = "deleted" // a session
	KindRoute   = "route"
	KindRule    = "rule"
	KindMember  = "member" // of a LAG
	KindStart   = "start"
	KindStop    = "stop"
	KindCrash   = "crash" // is written by the next agent
	KindReload  = "reload"
	KindAction  = "action"
	KindGap     = "gap" // in the journal itself
)

// Limits that keep a record within a frame. Add cuts off what is past them.
const (
	MaxItems  = 128
	maxItem   = 256
	maxReason = 2048
)

// NewRecord returns one about no session.
func NewRecord(at time.Time, kind, reason string) *Record {
	return &Record{Time: at.UnixNano(), Kind: kind, Reason: reason}
}

// NewAction returns the record of what an operator began to do at a time.
func NewAction(at time.Time, who, event, reason string, items ...string) *Record {
	return &Record{Time: at.UnixNano(), Kind: KindAction, Who: who, Event: event, Reason: reason, Items: items}
}

// About makes r one about a session, and returns it.
func (r *Record) About(path hal.Path, givenName string) *Record {
	if path.Peer.IsValid() && !path.Peer.IsUnspecified() {
		r.Peer = path.Peer.String()
	}
	if path.Local.IsValid() {
		r.Local = path.Local.String()
	}
	r.Interface = path.Interface
	r.Member = path.Member
	r.Vrf = path.VRF
	r.Multihop = path.Multihop
	r.Name = givenName
	return r
}

// At returns its time.
func (r *Record) At() time.Time { return time.Unix(0, r.GetTime()) }

// Path returns its session's path, which is zero if it is about none.
func (r *Record) Path() hal.Path {
	peer, _ := netip.ParseAddr(r.GetPeer())
	local, _ := netip.ParseAddr(r.GetLocal())
	return hal.Path{
		Peer: peer, Local: local, Interface: r.GetInterface(), Member: r.GetMember(), VRF: r.GetVrf(),
		Multihop: r.GetMultihop(),
	}
}

// Subject returns what the records of one session have in common. That is their path, but for the local
// address of a single hop, which a new lease may change while the link is down.
func (r *Record) Subject() hal.Path {
	path := r.Path()
	if !path.Multihop {
		path.Local = netip.Addr{}
	}
	return path
}

// makeFit cuts r down to the limits. It also makes its texts UTF-8, which the kernel's names need not be.
func (r *Record) makeFit() {
	r.Reason = cut(r.GetReason(), maxReason)
	r.Items = r.GetItems()[:min(len(r.GetItems()), MaxItems)]
	for i, item := range r.GetItems() {
		r.Items[i] = cut(item, maxItem)
	}
	for _, text := range []*string{&r.Interface, &r.Member, &r.Vrf, &r.Name, &r.Who} {
		*text = cut(*text, maxItem)
	}
}

func cut(text string, longest int) string {
	if len(text) > longest {
		text = text[:longest-len("...")] + "..."
	}
	return strings.ToValidUTF8(text, "?")
}
