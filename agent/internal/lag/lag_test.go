package lag

import (
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	micro    = "sessions: [{peer: 192.0.2.2, interface: bond0, micro-bfd: true}]"
	shutDown = "sessions: [{peer: 192.0.2.2, interface: bond0, micro-bfd: true, shutdown: true}]"
)

// A fakeKernel has one bond, whose members are named by a letter each.
type fakeKernel struct {
	mu       sync.Mutex
	members  string
	diverted map[int]bool
	qdiscs   map[int]bool
}

func (k *fakeKernel) Links() iter.Seq[platform.Link] {
	k.mu.Lock()
	defer k.mu.Unlock()
	links := []platform.Link{{Index: 1, Name: "bond0", Kind: "bond"}}
	for _, name := range "abc" {
		link := platform.Link{Index: int(name), Name: string(name), Ethernet: true, Carrier: true}
		if strings.ContainsRune(k.members, name) {
			link.Master = 1
		}
		links = append(links, link)
	}
	return slices.Values(links)
}

func (k *fakeKernel) Steer(_ platform.Link, avoid, _ []platform.Link) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, member := range avoid {
		k.diverted[member.Index] = true
		k.qdiscs[member.Index] = true
	}
	return nil
}

func (k *fakeKernel) Diverted(member int) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.diverted[member]
}

func (k *fakeKernel) Readmit(member int) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.diverted, member)
	return nil
}

func (k *fakeKernel) Undivert(member int) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.diverted, member)
	delete(k.qdiscs, member)
	return nil
}

type rig struct {
	*testing.T
	kernel  *fakeKernel
	fake    *haltest.Fake
	manager *manager.Manager
	lags    *LAGs

	mu       sync.Mutex
	recorded []string
}

func (r *rig) record(records ...*journal.Record) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, record := range records {
		r.recorded = append(r.recorded, record.GetMember()+" "+record.GetEvent())
	}
}

// run starts with the members a and b, whose sessions are not Up yet.
func run(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, kernel: &fakeKernel{members: "ab", diverted: map[int]bool{}, qdiscs: map[int]bool{}}}
		r.start(micro)
		test(r)
		r.stop(false)
		r.expectAvoided("once the agent has stopped", "")
		if len(r.kernel.qdiscs) > 0 {
			t.Errorf("the qdiscs of %v are left", r.kernel.qdiscs)
		}
	})
}

// start starts an agent that knows nothing of the last one's sessions.
func (r *rig) start(file string) {
	log := slog.New(slog.DiscardHandler)
	r.fake = haltest.NewFake(9)
	r.manager = manager.New(r.fake, &config.Config{}, log)
	r.lags = New(r.manager, r.kernel, r.record, log)
	r.manager.Start()
	r.load(file)
}

func (r *rig) stop(handover bool) {
	r.manager.Stop(handover)
	r.lags.Close(handover)
}

func (r *rig) load(file string) {
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(r, err)
	r.manager.Atomically(func() {
		r.manager.Configure(c)
		r.lags.Configure(c)
	})
	synctest.Wait()
}

func (r *rig) setMembers(members string) {
	r.kernel.mu.Lock()
	r.kernel.members = members
	r.kernel.mu.Unlock()
	r.lags.HostChanged()
	synctest.Wait()
}

// hear has the peer say a state on some members.
func (r *rig) hear(members string, state wire.State) {
	for _, s := range r.manager.View().Sessions {
		if strings.Contains(members, s.Path.Member) {
			packet := wire.Packet{State: state, DetectMult: 3, MyDiscriminator: 9, DesiredMinTx: time.Second}
			r.fake.Raise(hal.Event{Kind: hal.Received, ID: s.ID, Packet: packet})
		}
	}
	synctest.Wait()
}

func (r *rig) expectAvoided(when, want string) {
	r.Helper()
	got := ""
	for _, name := range "abc" {
		if r.kernel.Diverted(int(name)) {
			got += string(name)
		}
	}
	if got != want {
		r.Errorf("%s traffic avoids %q, want %q", when, got, want)
	}
}

func TestTrafficAvoidsAFailedMemberUnlessItIsTheLast(t *testing.T) {
	run(t, func(r *rig) {
		r.expectAvoided("at first", "")
		r.hear("ab", wire.Init)
		r.hear("a", wire.Down)
		r.expectAvoided("after one has failed", "a")
		r.hear("b", wire.Down)
		r.expectAvoided("after both have", "")
		r.hear("a", wire.Init)
		r.expectAvoided("after one is back", "b")
		r.mu.Lock()
		defer r.mu.Unlock()
		if got := strings.Join(r.recorded, ", "); got != "a avoided, a readmitted, b avoided" {
			t.Errorf("the journal has %s", got)
		}
	})
}

func TestAFailedMemberStaysOutWhenItsSessionIsShutDown(t *testing.T) {
	run(t, func(r *rig) {
		r.hear("ab", wire.Init)
		r.hear("a", wire.Down)
		r.hear("ab", wire.AdminDown)
		r.expectAvoided("after the peer's AdminDown", "a")
		r.load(shutDown)
		r.expectAvoided("after ours", "a")
		r.stop(true)
		r.start(shutDown)
		time.Sleep(time.Minute)
		r.expectAvoided("after a restart", "a")
		r.load(micro)
		r.expectAvoided("after it is enabled", "a")
		r.hear("ab", wire.Init)
		r.expectAvoided("after it is Up", "")
	})
}

func TestANewMemberHasToProveItselfOnce(t *testing.T) {
	run(t, func(r *rig) {
		r.hear("ab", wire.Init)
		r.setMembers("abc")
		r.expectAvoided("after it has joined", "c")
		r.hear("c", wire.Init)
		r.hear("c", wire.AdminDown)
		r.hear("c", wire.Down)
		r.expectAvoided("while it comes back from AdminDown", "")
	})
}

func TestAMemberThatLeavesIsLetGo(t *testing.T) {
	run(t, func(r *rig) {
		r.hear("ab", wire.Init)
		r.hear("a", wire.Down)
		r.setMembers("b")
		r.expectAvoided("after it has left", "")
		if all := r.manager.View().Sessions; len(all) != 1 || all[0].Path.Member != "b" {
			r.Errorf("the sessions are %v", all)
		}
	})
}

func TestAnEditAtThisEndFirstPutsNoFailedMemberBack(t *testing.T) {
	const named = "sessions: [{name: n, peer: 192.0.2.2, interface: bond0, micro-bfd: true}"
	for edit, wait := range map[string]time.Duration{
		named + `, {peer: "2001:db8::2", interface: bond0, micro-bfd: true}]`: time.Minute,
		strings.Replace(named, "2.2", "2.3", 1) + "]":                         time.Second,
	} {
		run(t, func(r *rig) {
			r.load(named + "]")
			r.hear("ab", wire.Init)
			r.hear("a", wire.Down)
			r.load(edit)
			time.Sleep(wait)
			r.expectAvoided("after "+edit, "a")
		})
	}
}
