package vty

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// defaultVRF is FRR's name for it.
const defaultVRF = "default"

// A viewer answers show bfd and clear bfd. Any goroutine may call it.
type viewer struct {
	manager *manager.Manager

	mu sync.Mutex
	// cleared has what each session's counters were when they were cleared. The agent's own go on.
	cleared map[sessionKey]hal.Counters
}

// A sessionKey is not that of a later session with the same discriminator.
type sessionKey struct {
	id   wire.Discriminator
	peer netip.Addr
	port uint16
}

func keyOf(s *status.Status) sessionKey { return sessionKey{s.ID, s.Path.Peer, s.SourcePort} }

// A question is the rest of a show bfd or a clear bfd.
type question struct {
	vrf string // empty for all
	// These are for one peer. Either path or label is set.
	path  config.Values
	label string

	brief, counters, json bool
}

func (q question) isForOne() bool { return q.path != nil || q.label != "" }

func parseQuestion(w frrconf.Words) (q question, err error) {
	if rest, ok := w.After("vrf"); ok && len(rest) > 0 {
		q.vrf = rest[0]
		w = rest[1:]
	}
	rest, ok := w.After("peers")
	if !ok {
		return q, errors.New("the agent shows peer and peers, and has no Seamless BFD or data plane")
	}
	isOption := rest.Begin("brief") || rest.Begin("counters") || rest.Begin("json")
	if len(rest) > 0 && !isOption {
		q.label = rest[0]
		if _, err := netip.ParseAddr(q.label); err == nil {
			q.label = ""
			q.path, rest = frrconf.CutPath(rest)
		} else {
			rest = rest[1:]
		}
	}
	rest, q.brief = rest.After("brief")
	rest, q.counters = rest.After("counters")
	rest, q.json = rest.After("json")
	if len(rest) > 0 {
		return q, fmt.Errorf("%.40q is not brief, counters or json", rest[0])
	}
	return q, nil
}

// fits lets a question leave out the interface and the local address.
func (q question) fits(s *status.Status, d *frrconf.Document) bool {
	vrf := cmp.Or(s.Path.VRF, defaultVRF)
	if q.label != "" {
		return q.label == d.ExtrasOf(s.HostPath(), "").Label
	}
	if q.path == nil {
		return q.vrf == "" || q.vrf == vrf
	}
	peer, _ := netip.ParseAddr(q.path["peer"])
	local, _ := netip.ParseAddr(q.path["local"])
	iface := q.path["interface"]
	return peer == s.Path.Peer && cmp.Or(q.vrf, defaultVRF) == vrf && (q.path["multihop"] != "") == s.Path.Multihop &&
		(q.path["local"] == "" || local == s.Path.Local) && (iface == "" || iface == interfaceOf(s))
}

func interfaceOf(s *status.Status) string { return s.HostPath().Link() }

// find returns the sessions that a question is about, in order.
func (v *viewer) find(q question, d *frrconf.Document) ([]*status.Status, error) {
	found := slices.DeleteFunc(v.manager.View().Sessions, func(s *status.Status) bool { return !q.fits(s, d) })
	slices.SortFunc(found, status.Compare)
	name := "peer " + q.label
	if q.path != nil {
		name = frrconf.PeerTitle(q.path)
	}
	switch {
	case q.isForOne() && len(found) == 0:
		return nil, fmt.Errorf("Unable to find '%s'", name) //nolint:staticcheck // bfdd's words, which scripts match
	case q.isForOne() && len(found) > 1:
		return nil, fmt.Errorf("'%s' fits %d sessions; give its interface or local-address", name, len(found))
	}
	return found, nil
}

func (v *viewer) show(w frrconf.Words, d *frrconf.Document, now time.Time) (string, error) {
	q, err := parseQuestion(w)
	if err != nil {
		return "", err
	}
	sessions, err := v.find(q, d)
	if err != nil {
		return "", err
	}
	if q.counters {
		return render(q, v.countersOf(sessions, d), "")
	}
	peers := make([]peer, len(sessions))
	for i, s := range sessions {
		peers[i] = peerOf(s, d, now)
	}
	if q.brief && !q.json {
		return briefText(peers), nil
	}
	return render(q, peers, "BFD Peer:\n")
}

func (v *viewer) countersOf(sessions []*status.Status, d *frrconf.Document) []counters {
	all := v.manager.Counters(sessions...)
	v.mu.Lock()
	defer v.mu.Unlock()
	rows := make([]counters, len(sessions))
	for i, s := range sessions {
		rows[i] = countersOf(s, d, all[s.ID], v.cleared[keyOf(s)])
	}
	return rows
}

func (v *viewer) clear(w frrconf.Words, d *frrconf.Document) error {
	q, err := parseQuestion(w)
	if err != nil {
		return err
	}
	sessions, err := v.find(q, d)
	if err != nil {
		return err
	}
	all := v.manager.Counters(sessions...)
	existing := v.manager.View().Sessions
	v.mu.Lock()
	defer v.mu.Unlock()
	cleared := map[sessionKey]hal.Counters{}
	for _, s := range existing {
		if earlier, ok := v.cleared[keyOf(s)]; ok {
			cleared[keyOf(s)] = earlier
		}
	}
	for _, s := range sessions {
		cleared[keyOf(s)] = all[s.ID]
	}
	v.cleared = cleared
	return nil
}
