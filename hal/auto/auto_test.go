package auto_test

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/auto"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestMain(m *testing.M) {
	_ = lab.Isolate() // without it, each test skips
	goleak.VerifyTestMain(m)
}

// A link joins the test's own namespace to a far host.
type link struct {
	near, far *lab.Host
	network   *platform.Network
}

func newLink(t *testing.T) link {
	t.Helper()
	l := link{near: labtest.Self(t), far: labtest.Host(t)}
	labtest.Must(t, lab.Join(l.near, "eth0", l.far, "eth0"))
	labtest.Must(t, l.near.AddAddresses("eth0", "192.0.2.1/24", "2001:db8::1/64"))
	labtest.Must(t, l.far.AddAddresses("eth0", "192.0.2.2/24", "2001:db8::2/64"))
	var err error
	l.network, err = platform.OpenNetwork()
	labtest.Must(t, err)
	t.Cleanup(l.network.Close)
	return l
}

func descriptors(t *testing.T) int {
	t.Helper()
	entries, err := os.ReadDir("/proc/self/fd")
	labtest.Must(t, err)
	return len(entries)
}

// open opens a HAL, and checks in the end that closing it leaves no descriptor.
func (l link) open(t *testing.T, mode string, options ebpf.Options) hal.HAL {
	t.Helper()
	if mode != "software" {
		labtest.NeedRoot(t)
	}
	before := descriptors(t)
	h, err := auto.Open(mode, l.network, slog.New(slog.NewTextHandler(t.Output(), nil)), options)
	labtest.Must(t, err)
	t.Cleanup(func() {
		labtest.Must(t, h.Close())
		if after := descriptors(t); after > before {
			t.Errorf("%d descriptors leaked", after-before)
		}
	})
	return h
}

func awaitLocation(t *testing.T, h hal.HAL, id wire.Discriminator, backend string) *hal.Location {
	t.Helper()
	for timeout := time.After(labtest.Patience); ; {
		select {
		case event := <-h.Events():
			if event.ID == id && event.Location != nil && event.Location.Backend == backend {
				return event.Location
			}
		case <-timeout:
			t.Fatalf("session %d did not come to %s", id, backend)
		}
	}
}

func TestSessionsPastTheKernelsCapacity(t *testing.T) {
	for _, mode := range []string{"auto", "ebpf"} {
		t.Run(mode, func(t *testing.T) {
			h := newLink(t).open(t, mode, ebpf.Options{Capacity: 1})
			program := func(id wire.Discriminator) error {
				path := hal.Path{Peer: netip.AddrFrom4([4]byte{192, 0, 2, byte(id)}), Interface: "eth0"}
				return h.Program(hal.Session{Path: path, Packet: wire.Packet{MyDiscriminator: id}})
			}
			labtest.Must(t, program(2))
			if err := program(3); errors.Is(err, hal.ErrFull) != (mode == "ebpf") {
				t.Fatalf("the second session gives %v", err)
			}
			if mode == "ebpf" {
				return
			}
			l := awaitLocation(t, h, 3, "software")
			if !strings.Contains(l.Note, "no capacity left") {
				t.Errorf("it is at %+v", l)
			}
			labtest.Must(t, h.Remove(2))
			l = awaitLocation(t, h, 3, "ebpf")
			if l.Note != "" {
				t.Errorf("with room in the kernel it is at %+v", l)
			}
		})
	}
}

func TestConformance(t *testing.T) {
	families := map[string][2]string{"IPv4": {"192.0.2.1", "192.0.2.2"}, "IPv6": {"2001:db8::1", "2001:db8::2"}}
	for _, mode := range []string{"software", "ebpf"} {
		for family, addresses := range families {
			t.Run(mode+"/"+family, func(t *testing.T) {
				haltest.Run(t, func(t *testing.T) haltest.Rig {
					l := newLink(t)
					return haltest.Rig{
						HAL: l.open(t, mode, ebpf.Options{}), Interface: "eth0", Enter: l.far.Do,
						Near: netip.MustParseAddr(addresses[0]), Far: netip.MustParseAddr(addresses[1]),
					}
				})
			})
		}
	}
}

func TestAdoption(t *testing.T) {
	haltest.RunAdopter(t, func(t *testing.T) (haltest.Rig, func() hal.HAL) {
		labtest.NeedRoot(t)
		l := newLink(t)
		open := func() hal.HAL {
			h, err := auto.Open("ebpf", l.network, slog.New(slog.NewTextHandler(t.Output(), nil)), ebpf.Options{})
			labtest.Must(t, err)
			return h
		}
		return haltest.Rig{
			HAL: open(), Interface: "eth0", Enter: l.far.Do,
			Near: netip.MustParseAddr("192.0.2.1"), Far: netip.MustParseAddr("192.0.2.2"),
		}, open
	})
}
