package gnmi

import (
	"cmp"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// withoutInterface is the id under which multihop sessions are listed, and those
// whose interface is not found yet. It is too long for a Linux interface.
const withoutInterface = "without-interface"

// A row is one entry of a table, with what its leaves are read from.
type row struct {
	table  *table
	keys   [2]string
	config *config.Config
	entry  *config.Entry
	status *status.Status
	usage  *hal.Usage
	count  uint64
}

// A record is a row made ready for its leaves' functions.
type record struct {
	row
	version   string
	effective config.Entry // entry, with what it inherits
	counters  hal.Counters
	counted   bool
}

// A reading is the rows of a selection at one moment, in a document's order.
type reading struct {
	rows     []row
	counters map[wire.Discriminator]hal.Counters
}

func (s *Server) load(r *record, from row, counters map[wire.Discriminator]hal.Counters) *record {
	*r = record{row: from, version: s.version}
	switch from.table {
	case s.profiles:
		r.effective = *from.entry
	case s.sessions:
		r.effective = *from.entry
		r.effective.Settings = from.config.Effective(from.entry)
	case s.interfaces:
		if entry := from.config.OfInterface(from.keys[0]); entry != nil {
			r.effective = *entry
			r.effective.Name = from.keys[0]
		}
		r.effective.Settings = from.config.Inherited(from.keys[0])
	case s.peers, s.members:
		r.counters, r.counted = counters[from.status.ID]
	}
	return r
}

// compare orders rows as a document has them: an interface, its members, its
// peers, and then the next interface.
func (s *schema) compare(a, b row) int {
	if c := cmp.Compare(min(a.table.order, s.interfaces.order), min(b.table.order, s.interfaces.order)); c != 0 {
		return c
	}
	if c := cmp.Compare(a.keys[0], b.keys[0]); c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(a.table.order, b.table.order), cmp.Compare(a.keys[1], b.keys[1]))
}

// A snapshot is one call's copy of the manager's state. A stream updates its copy
// event by event, so all that it sends is in order. It belongs to one goroutine.
type snapshot struct {
	*Server
	at     time.Time // when it was current
	config *config.Config
	// onInterface has the sessions that are listed under each interface.
	onInterface map[string]map[wire.Discriminator]*status.Status
}

func (s *Server) newSnapshot(view manager.View) *snapshot {
	snap := &snapshot{
		Server: s, at: view.Time, config: view.Config, onInterface: map[string]map[wire.Discriminator]*status.Status{},
	}
	for _, status := range view.Sessions {
		snap.apply(manager.Event{New: status})
	}
	return snap
}

func interfaceOf(s *status.Status) string {
	return cmp.Or(text(s.Path.Interface).text, withoutInterface)
}

// isListed is false until an ASIC has picked the discriminator that is the key.
func isListed(s *status.Status) bool { return s != nil && s.LocalDiscr != 0 }

func (snap *snapshot) apply(event manager.Event) {
	snap.config = cmp.Or(event.Config, snap.config)
	if s := event.Old; isListed(s) {
		delete(snap.onInterface[interfaceOf(s)], s.ID)
		if len(snap.onInterface[interfaceOf(s)]) == 0 {
			delete(snap.onInterface, interfaceOf(s))
		}
	}
	if s := event.New; isListed(s) {
		if snap.onInterface[interfaceOf(s)] == nil {
			snap.onInterface[interfaceOf(s)] = map[wire.Discriminator]*status.Status{}
		}
		snap.onInterface[interfaceOf(s)][s.ID] = s
	}
}

// A rowCollector gathers the rows that a selection covers.
type rowCollector struct {
	*snapshot
	sel selection
	all []row
}

func (r *rowCollector) add(candidate row) {
	if r.sel.covers(candidate.table, candidate.keys) {
		candidate.config = r.config
		r.all = append(r.all, candidate)
	}
}

func (r *rowCollector) addInterface(id string) {
	if entry := r.config.Entry(config.Interface, id); entry != nil || r.onInterface[id] != nil {
		r.add(row{table: r.interfaces, keys: [2]string{id}, entry: entry})
	}
}

func (r *rowCollector) addPeer(s *status.Status) {
	r.add(row{table: r.peers, keys: [2]string{interfaceOf(s), discriminator(s.LocalDiscr)}, status: s})
}

// addMember adds a LAG member. The model has one entry for it, so of an IPv4 and
// an IPv6 session it shows the first. Both are among the peers.
func (r *rowCollector) addMember(path hal.Path) {
	if path.Member == "" {
		return
	}
	var first *status.Status
	for _, s := range r.onInterface[path.Interface] {
		if s.Path.Member == path.Member && (first == nil || status.Compare(s, first) < 0) {
			first = s
		}
	}
	if first != nil {
		r.add(row{table: r.members, keys: [2]string{path.Interface, text(path.Member).text}, status: first})
	}
}

func (r *rowCollector) addConfiguration() {
	r.add(row{table: r.agent})
	for _, e := range r.config.Profiles {
		r.add(row{table: r.profiles, keys: [2]string{e.Name}, entry: e})
	}
	for _, e := range r.config.Sessions {
		r.add(row{table: r.sessions, keys: [2]string{e.Name}, entry: e})
	}
	for _, e := range r.config.Interfaces {
		r.addInterface(e.Name)
	}
	for id := range r.onInterface {
		r.addInterface(id)
	}
}

func (r *rowCollector) addBackends() {
	if len(r.sel[r.backends.order])+len(r.sel[r.drops.order]) == 0 {
		return
	}
	drops := map[wire.Discard]uint64{}
	for _, usage := range r.manager.Usage() {
		r.add(row{table: r.backends, keys: [2]string{usage.Name}, usage: &usage})
		for reason, count := range usage.Drops {
			drops[reason] += count
		}
	}
	for reason, count := range drops {
		r.add(row{table: r.drops, keys: [2]string{reason.String()}, count: count})
	}
}

func (r *rowCollector) sorted() []row {
	slices.SortFunc(r.all, r.compare)
	return slices.CompactFunc(r.all, func(a, b row) bool { return r.compare(a, b) == 0 })
}

// read returns all that a selection covers.
func (snap *snapshot) read(sel selection) reading {
	r := rowCollector{snapshot: snap, sel: sel}
	r.addBackends()
	configuration := []*table{snap.agent, snap.profiles, snap.sessions, snap.interfaces}
	if slices.ContainsFunc(configuration, func(t *table) bool { return len(sel[t.order]) > 0 }) {
		r.addConfiguration()
	}
	if len(sel[snap.peers.order])+len(sel[snap.members.order]) > 0 {
		for _, sessions := range snap.onInterface {
			for _, s := range sessions {
				r.addPeer(s)
				r.addMember(s.Path)
			}
		}
	}
	result := reading{rows: r.sorted()}
	if sel.has(func(l *leaf) bool { return l.class == counter }) {
		var sessions []*status.Status
		for _, row := range result.rows {
			if row.status != nil {
				sessions = append(sessions, row.status)
			}
		}
		result.counters = snap.manager.Counters(sessions...)
	}
	return result
}

// affectedRows returns the rows that an event can affect, where subject is its session
// as this snapshot has it now, if it does.
func (snap *snapshot) affectedRows(event manager.Event, subject *status.Status, sel selection) reading {
	r := rowCollector{snapshot: snap, sel: sel}
	if event.Config != nil {
		r.addConfiguration()
	}
	for _, s := range [...]*status.Status{event.Old, event.New} {
		if s != nil {
			r.addInterface(interfaceOf(s))
			r.addMember(s.Path)
		}
	}
	if isListed(subject) {
		r.addPeer(subject)
	}
	return reading{rows: r.sorted()}
}
