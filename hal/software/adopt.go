package software

// This file is the backend's part in a handover: it saves sessions when it is detached,
// and restores them when it is opened.

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
)

// parkTime is how long Detach waits for the peers' answers, the last of which need a round trip.
const parkTime = time.Duration(pollTime) + 150*time.Millisecond

// A Handover says how sessions get from one process to the next.
type Handover struct {
	// Dir is where they are saved. If it is empty they end with the process.
	Dir string
	// Unattended has survivors carry on at once, for a process whose agent is elsewhere
	// and may be long in coming. Otherwise each waits until it is programmed, as
	// one with authentication does in any case: keys are never saved.
	Unattended bool
}

// OpenWith is Open, for sessions that outlive hal.Adopter's Detach. Their peers are then
// asked to wait for 10 s, in which the next process has to open the backend.
func OpenWith(network *platform.Network, log *slog.Logger, handover Handover) (hal.HAL, error) {
	if handover.Dir == "" {
		return Open(network, log)
	}
	file, err := handoverFileIn(handover.Dir)
	if err != nil {
		return nil, fmt.Errorf("identify the network namespace: %w", err)
	}
	b, err := open(network, log, hal.FeatureHandover)
	if err != nil {
		return nil, err
	}
	a := &adopter{backend: b, file: file}
	a.restoreAll(takeSaved(file, log), handover.Unattended)
	return a, nil
}

// Cleanup ends the sessions that were saved in dir, and tells their peers AdminDown.
// The peer of one with authentication cannot be told, and waits its time out.
func Cleanup(network *platform.Network, log *slog.Logger, dir string) error {
	if dir == "" {
		return nil
	}
	file, err := handoverFileIn(dir)
	if err != nil {
		return fmt.Errorf("identify the network namespace: %w", err)
	}
	saved := takeSaved(file, log)
	saved = slices.DeleteFunc(saved, func(s savedSession) bool { return s.Authenticated })
	if len(saved) == 0 {
		return nil
	}
	b, err := open(network, log, 0)
	if err != nil {
		return fmt.Errorf("tell the peers of saved sessions AdminDown: %w", err)
	}
	a := &adopter{backend: b}
	a.restoreAll(saved, false)
	hal.DismissAll(a, a.Survivors())
	return a.Close()
}

// takeSaved returns the saved sessions whose peers are still waiting.
func takeSaved(file handoverFile, log *slog.Logger) []savedSession {
	all, err := file.take()
	if err != nil {
		log.Warn("ignoring the software sessions that an earlier agent saved", "file", file, "reason", err)
	}
	count := len(all)
	now := pace.Now()
	all = slices.DeleteFunc(all, func(s savedSession) bool { return s.Until <= now })
	if len(all) < count {
		log.Warn("ignoring the software sessions that an earlier agent saved", "file", file,
			"reason", "they are too old: their peers have stopped waiting", "sessions", count-len(all))
	}
	return all
}

// An adopter is a backend that is a hal.Adopter.
type adopter struct {
	*backend
	file      handoverFile
	survivors []hal.Session
}

func (a *adopter) Survivors() []hal.Session {
	a.mu.Lock()
	defer a.mu.Unlock()
	survivors := a.survivors
	a.survivors = nil
	return survivors
}

func (a *adopter) restoreAll(all []savedSession, unattended bool) {
	// The table needs those that are Up first.
	slices.SortStableFunc(all, func(x, y savedSession) int { return cmp.Compare(y.Packet.State, x.Packet.State) })
	for i := range all {
		saved := &all[i]
		program := saved.program()
		if err := a.restore(program, saved); err != nil {
			a.loop.log.Warn("cannot restore a saved session", "path", program.Path.String(), "error", err)
			continue
		}
		a.survivors = append(a.survivors, program)
		if unattended && !saved.Authenticated {
			a.wake(program.ID())
		}
	}
}

func (a *adopter) restore(program hal.Session, saved *savedSession) error {
	if err := a.Capabilities().Check(program); err != nil {
		return err
	}
	if a.find(program.ID()) != nil {
		return fmt.Errorf("discriminator %d was saved twice", program.ID())
	}
	a.add(program.ID(), saved.session())
	err := a.Restore(program, a.Len(), saved.Route.hint())
	if err != nil {
		a.loop.log.Warn("a restored session may hear nothing", "path", program.Path.String(), "error", err)
	}
	return nil
}

// Detach asks the peers to wait, and saves the sessions. If they cannot be saved, they
// say AdminDown, so that no peer waits in vain.
func (a *adopter) Detach() error {
	if a.Len() == 0 {
		return a.Close()
	}
	a.Stop()
	defer a.release()
	err := a.save()
	if err != nil {
		a.loop.log.Error("software sessions cannot be saved for the next agent, and say AdminDown", "error", err)
		hal.DismissAll(a, a.ableToSpeak())
		a.loop.call(func() { a.loop.stopping = true })
	}
	return nil
}

// save stops the loop if it succeeds, so that no packet follows the sequence numbers in the file.
func (a *adopter) save() error {
	file, err := a.file.create()
	if err != nil {
		return err
	}
	a.park()
	a.loop.call(func() {
		err = a.file.write(file, len(a.sessions), a.saveEach)
		a.loop.stopping = err == nil
	})
	return err
}

// ableToSpeak returns all sessions but the survivors that lack their keys.
func (a *adopter) ableToSpeak() (all []hal.Session) {
	a.loop.call(func() {
		for _, s := range a.sessions {
			if !s.awaitsKeys() {
				all = append(all, s.Session)
			}
		}
	})
	return all
}

// park waits until every peer has agreed to wait, or for parkTime.
func (a *adopter) park() {
	deadline := time.Now().Add(parkTime)
	a.loop.call(a.loop.parkAll)
	for a.loop.unparked.Load() > 0 && time.Now().Before(deadline) {
		time.Sleep(2 * time.Millisecond)
	}
	if n := a.loop.unparked.Load(); n > 0 {
		a.loop.log.Warn("some peers have not agreed to wait for the next agent, and may see a failure", "sessions", n)
	}
}

// saveEach yields all sessions. It runs on the loop.
func (a *adopter) saveEach(yield func(savedSession) bool) {
	now := pace.Now()
	for id, s := range a.sessions {
		saved := s.save(now)
		_ = a.With(id, func(e *paths.Entry) error { // the table has every session
			saved.Route = saveRoute(e.Route())
			return nil
		})
		if !yield(saved) {
			return
		}
	}
}

// awaitsKeys reports whether a survivor has authentication, and has yet to be programmed.
func (s *session) awaitsKeys() bool { return s.handover.stage == dormant && s.hadKeys }

func (s *session) save(now pace.Instant) savedSession {
	saved := savedSession{
		Until: s.peerWaitsUntil(now), PeerAwayUntil: s.peerAwayUntil(), Silence: s.silence(now),
		Path: s.Path, NextHop: s.NextHop, SourcePort: s.SourcePort, PadTo: s.PadTo,
		Packet: s.Packet, Fallback: s.Fallback, Expect: s.Expect,
		Interval: s.Interval, FallbackInterval: s.FallbackInterval, DetectionTime: s.DetectionTime,
		Epoch: s.Epoch, PeerDiscriminator: s.PeerDiscriminator,
		MinTTL: s.MinTTL, DSCP: s.DSCP.Value(), HostStack: s.HostStack, Memo: s.Memo,
		Authenticated: s.Auth.Type != wire.NoAuth || s.awaitsKeys(),
		Sequence:      s.authenticator.Sequence(),
		Counters:      s.counters.save(),
	}
	if f := s.failure; f != nil {
		saved.Failure = &savedFailure{
			Kind: f.event.Kind, Epoch: f.event.Epoch, Time: f.event.Time, Paused: f.event.Paused,
			Evidence: f.event.Evidence, Late: f.event.Late,
			Heard: f.event.Packet, Says: f.packet,
		}
	}
	return saved
}

// program returns the session as it was last programmed, but without Auth.
func (saved *savedSession) program() hal.Session {
	return hal.Session{
		Path: saved.Path, NextHop: saved.NextHop, SourcePort: saved.SourcePort, PadTo: saved.PadTo,
		Packet: saved.Packet, Fallback: saved.Fallback, Expect: saved.Expect,
		Interval: saved.Interval, FallbackInterval: saved.FallbackInterval, DetectionTime: saved.DetectionTime,
		Epoch: saved.Epoch, PeerDiscriminator: saved.PeerDiscriminator,
		MinTTL: saved.MinTTL, DSCP: hal.NewDSCP(saved.DSCP), HostStack: saved.HostStack, Memo: saved.Memo,
	}
}

// session returns a dormant session, for the loop to install its program in.
func (saved *savedSession) session() *session {
	s := &session{
		handover: handover{
			stage: dormant, until: saved.Until, peerAwayUntil: saved.PeerAwayUntil, silence: saved.Silence,
			allowance: allowanceFor(saved.Packet, saved.Expect),
		},
		hadKeys:  saved.Authenticated,
		failures: saved.Epoch,
	}
	s.resuming.Store(true)
	s.continueSequence(saved.Sequence)
	s.counters.restore(saved.Counters)
	if f := saved.Failure; f != nil {
		s.failures = f.Epoch
		s.failure = &failure{packet: f.Says, event: hal.Event{
			Kind: f.Kind, ID: saved.Packet.MyDiscriminator, Epoch: f.Epoch,
			Time: f.Time, Paused: f.Paused, Late: f.Late, Evidence: f.Evidence, Packet: f.Heard,
		}}
	}
	return s
}

func saveRoute(r paths.Route) savedRoute {
	return savedRoute{
		Key: r.Key, Local: r.Local, Interface: r.Interface, PeerMAC: r.PeerMAC,
		Link: r.Link, Table: r.Table, FoundLink: r.FoundLink,
	}
}

func (r savedRoute) hint() paths.Route {
	return paths.Route{
		Location: hal.Location{Local: r.Local, Interface: r.Interface, PeerMAC: r.PeerMAC},
		Key:      r.Key, Link: r.Link, Table: r.Table, FoundLink: r.FoundLink,
	}
}
