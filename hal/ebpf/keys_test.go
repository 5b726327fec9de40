package ebpf

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/internal/inhouse"
	"github.com/bfd-agent/bfd-agent/hal/internal/pace"
	"github.com/bfd-agent/bfd-agent/hal/internal/paths"
	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func sha1Keys(secret wire.Secret) wire.Auth {
	return wire.Auth{Type: wire.MeticulousKeyedSHA1, Keys: []wire.Key{{ID: 1, Secret: secret}}}
}

// mapsWith returns the names of the maps whose values hold a secret. It leaves out the
// two that cannot be read without emptying them.
func (r *rig) mapsWith(secret wire.Secret) (names []string) {
	running, err := findPacer()
	labtest.Must(r, err)
	maps, err := mapsOf(running.ID)
	labtest.Must(r, err)
	defer closeMaps(maps)
	for name, m := range maps {
		if r.holds(m, []byte(secret)) {
			names = append(names, name)
		}
	}
	return names
}

func (r *rig) holds(m *ebpf.Map, secret []byte) bool {
	for i := range m.MaxEntries() {
		var inner *ebpf.Map
		switch {
		case m.Type() == ebpf.Array:
			value, err := m.LookupBytes(i)
			labtest.Must(r, err)
			if bytes.Contains(value, secret) {
				return true
			}
		case m.Type() == ebpf.ArrayOfMaps && m.Lookup(i, &inner) == nil:
			found := r.holds(inner, secret)
			labtest.Must(r, inner.Close())
			if found {
				return true
			}
		}
	}
	return false
}

func (r *rig) expectOnlyInKeyrings(secret wire.Secret) {
	r.Helper()
	r.pacer.drain()
	if names := r.mapsWith(secret); len(names) != 1 || names[0] != bpfMapBfdKeyrings {
		r.Fatalf("the key is in %v", names)
	}
}

func (r *rig) awaitWiped(secret wire.Secret) {
	r.Helper()
	labtest.Eventually(r, "a key to be wiped", func() bool { return len(r.mapsWith(secret)) == 0 })
}

func (r *rig) expectSigned(far *wire.Authenticator, payload []byte) {
	r.Helper()
	if discard := far.Verify(payload, r.session.Auth); discard != wire.Accepted {
		r.Fatalf("the peer drops %x as %v", payload, discard)
	}
}

func TestKeysAreWipedWithTheirLastSession(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Auth = sha1Keys("the first secret")
	r.start()
	other := r.session
	other.Path.Peer = netip.MustParseAddr("192.0.2.3")
	other.Packet.MyDiscriminator = 9
	labtest.Must(t, r.Program(other))

	r.session.Auth = sha1Keys("the second secret")
	labtest.Must(t, r.Program(r.session))
	r.restart(func() {})
	r.expectOnlyInKeyrings("the first secret")
	labtest.Must(t, r.Remove(other.ID()))
	r.awaitWiped("the first secret")
	r.expectOnlyInKeyrings("the second secret")

	// An agent dies having stored keys that nothing uses yet.
	r.restart(func() {
		_, err := r.keys.acquire(sha1Keys("the third secret"))
		labtest.Must(t, err)
		r.expectOnlyInKeyrings("the third secret")
	})
	r.awaitWiped("the third secret")

	var rings *ebpf.Map
	err := r.objects.BfdKeyrings.Lookup(uint32(0), &rings)
	labtest.Must(t, err)
	defer rings.Close()
	labtest.Must(t, r.Close())
	if r.holds(rings, []byte("the second secret")) {
		t.Error("a key has outlasted Close")
	}
	r.open(r.network, Options{})
}

func TestCleanupWipesKeysThoughThePacerIsGone(t *testing.T) {
	for way, variable := range map[string]string{"best": "", "classic": "1"} {
		t.Run(way, func(t *testing.T) {
			t.Setenv(tchook.ClassicVariable, variable)
			r := newRig(t, wire.Up, Options{})
			r.session.Auth = sha1Keys("sesame")
			r.start()
			var rings *ebpf.Map
			err := r.objects.BfdKeyrings.Lookup(uint32(0), &rings)
			labtest.Must(t, err)
			defer rings.Close()
			r.restart(func() {
				labtest.Must(t, removePacer())
				labtest.Must(t, Cleanup(r.network, r.log))
			})
			if r.holds(rings, []byte("sesame")) {
				t.Error("the key has outlasted Cleanup")
			}
		})
	}
}

func TestASurvivorSignsItsGoodbyeWithKeysThatItDoesNotShow(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Auth = sha1Keys("sesame")
	r.start()
	r.restart(func() {})
	if auth := r.survivors[0].Auth; auth.Type != r.session.Auth.Type || len(auth.Keys) > 0 {
		t.Errorf("the survivor has %+v", auth)
	}
	hal.DismissAll(r.backend, r.Survivors())
	var far wire.Authenticator
	for goodbyes := 0; goodbyes < 3; {
		heard := r.peer.Next()
		r.expectSigned(&far, heard.Payload)
		if heard.State == wire.AdminDown {
			goodbyes++
		}
	}
}

func TestAnOrphanRepeatsItsSignedGoodbyeAtOnce(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Auth = sha1Keys("sesame")
	r.start()
	r.restart(func() {
		r.pacer.timeout = func() time.Duration { return 0 }
		labtest.Must(t, r.pacer.heartbeat())
		var far wire.Authenticator
		first := r.peer.AwaitState(wire.AdminDown)
		r.expectSigned(&far, first.Payload)
		r.expectSigned(&far, r.peer.AwaitState(wire.AdminDown).Payload)
		third := r.peer.AwaitState(wire.AdminDown)
		r.expectSigned(&far, third.Payload)
		if took := third.At.Sub(first.At); took < interval/4 || took >= time.Second {
			t.Errorf("three goodbyes took %v", took)
		}
	})
}

func TestSequenceNumbersAreTakenAndGiven(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Auth = sha1Keys("sesame")
	r.session.Interval = time.Hour
	r.session.DetectionTime = time.Hour
	from := wire.Sequence{Next: 100, NextKnown: true, Received: 200, ReceivedKnown: true}
	labtest.Must(t, r.Offer(r.session, func() wire.Sequence {
		if r.tables.sessions.Chunks() == 0 || r.tables.keyrings.Chunks() == 0 {
			t.Error("the numbers are read before the maps have grown")
		}
		return from
	}))
	var far wire.Authenticator
	far.Continue(wire.Sequence{Next: 200, NextKnown: true, Received: 99, ReceivedKnown: true})
	r.expectSigned(&far, r.peer.Next().Payload)

	// These come by way of the safety net. The first is a replay.
	news := r.session.Expect
	news.DesiredMinTx = time.Hour
	key := paths.Key{Peer: r.session.Path.Peer, Local: netip.MustParseAddr("192.0.2.1"), Port: hal.PortSingleHop}
	link, _ := r.network.LinkByName("eth0")
	key.Scope = link.Index
	for range 2 {
		padded := append(far.Append(nil, news, r.session.Auth), 0xff, 0xff)
		now := pace.Now()
		caught := inhouse.Caught{Key: key, Link: link.Index, TTL: 255, Payload: padded, At: now, AliveAt: now}
		taken := r.Receive(&caught)
		if !taken {
			t.Fatal("a packet has found no session")
		}
	}
	c := r.Counters([]wire.Discriminator{1})[1]
	if c.Received != 1 || c.Dropped != 1 || c.LastDiscard != wire.AuthReplay {
		t.Errorf("the counters are %+v", c)
	}
	from.Next++
	from.Received++
	if got := r.Sequence(1); got != from {
		t.Errorf("the numbers are %+v, not %+v", got, from)
	}
}

func TestTooManyKeysAreRefused(t *testing.T) {
	r := newRig(t, wire.Up, Options{})
	r.session.Auth.Type = wire.KeyedMD5
	for id := range uint8(maxKeys + 1) {
		r.session.Auth.Keys = append(r.session.Auth.Keys, wire.Key{ID: id, Secret: "x"})
	}
	if err := r.Program(r.session); !errors.Is(err, hal.ErrUnsupported) || r.Len() != 0 {
		t.Errorf("%d keys give %v", maxKeys+1, err)
	}
	r.session.Auth.Keys = r.session.Auth.Keys[1:]
	r.start()
	last := wire.Auth{Type: wire.KeyedMD5, Keys: r.session.Auth.Keys[maxKeys-1:]}
	r.peer.SendRaw(new(wire.Authenticator).Append(nil, r.session.Expect, last))
	r.expect(hal.Received, 0)
}
