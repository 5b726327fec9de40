package gnmi

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/static"
	"github.com/bfd-agent/bfd-agent/agent/internal/store"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	file = `interfaces: [{name: eth0, tx: 50ms}]
sessions:
  - {name: a, peer: 192.0.2.2, interface: eth0, local-discriminator: 1}
  - {name: b, peer: 198.51.100.9, multihop: true, local-discriminator: 2}
`
	peerA  = "/bfd/interfaces/interface[id=eth0]/peers/peer[local-discriminator=1]"
	stateA = peerA + "/state/session-state"
)

// A rig is the server on a fake HAL, with a real gRPC client and a fake clock.
type rig struct {
	*testing.T
	server *Server
	client gpb.GNMIClient
	fake   *haltest.Fake
}

// startManager runs a manager that has the store's static sessions, until the test ends.
func startManager(t testing.TB, fake *haltest.Fake, s *store.Store, log *slog.Logger) *manager.Manager {
	m := manager.New(fake, s.Config(), log)
	s.Follow(m.Configure)
	s.Follow(static.New(m).Configure)
	m.Start()
	t.Cleanup(func() { m.Stop(false) })
	return m
}

func newServer(t testing.TB, fake *haltest.Fake) *Server {
	c, err := config.Parse("f.yaml", []byte(file))
	labtest.Must(t, err)
	log := slog.New(slog.DiscardHandler)
	s := store.Open(t.TempDir(), c, log)
	return New(startManager(t, fake, s, log), s, func(...*journal.Record) {}, "test")
}

func run(t *testing.T, test func(*rig)) {
	labtest.Bubble(t, func(t *testing.T) {
		r := &rig{T: t, fake: haltest.NewFake(99)}
		r.server = newServer(t, r.fake)
		listener := bufconn.Listen(1 << 16)
		server := rpc.NewServer(999)
		gpb.RegisterGNMIServer(server, r.server)
		go func() { _ = server.Serve(listener) }()
		defer server.Stop()
		conn, err := grpc.NewClient("passthrough:///test", grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithStaticStreamWindowSize(1<<16),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
				return listener.DialContext(ctx)
			}))
		labtest.Must(t, err)
		defer conn.Close()
		r.client = gpb.NewGNMIClient(conn)
		synctest.Wait()
		test(r)
	})
}

// hear has session a receive packets.
func (r *rig) hear(states ...wire.State) {
	for _, state := range states {
		r.fake.Raise(hal.Event{Kind: hal.Received, ID: 1, Packet: wire.Packet{
			State:           state,
			Diagnostic:      wire.PathDown,
			DetectMult:      3,
			MyDiscriminator: 9,
			DesiredMinTx:    time.Second,
			RequiredMinRx:   time.Millisecond,
		}})
	}
	synctest.Wait()
}

var element = regexp.MustCompile(`/([^/\[]*)(?:\[([^=]*)=([^\]]*)\])?`)

// path parses origin:/a/b[key=value].
func path(text string) *gpb.Path {
	p := &gpb.Path{}
	if origin, rest, ok := strings.Cut(text, ":/"); ok {
		p.Origin = origin
		text = "/" + rest
	}
	for _, match := range element.FindAllStringSubmatch(text, -1) {
		p.Elem = append(p.Elem, &gpb.PathElem{Name: match[1]})
		if match[2] != "" {
			p.Elem[len(p.Elem)-1].Key = map[string]string{match[2]: match[3]}
		}
	}
	return p
}

// flatten writes a notification as "path=value" and "-path".
func flatten(n *gpb.Notification) (all []string) {
	full := func(p *gpb.Path) string {
		return strings.Trim(pattern{elems: slices.Concat(n.GetPrefix().GetElem(), p.GetElem())}.String(), `"`)
	}
	for _, p := range n.GetDelete() {
		all = append(all, "-"+full(p))
	}
	for _, u := range n.GetUpdate() {
		v := u.GetVal()
		text := v.GetStringVal() + string(v.GetJsonVal()) + string(v.GetJsonIetfVal())
		if text == "" {
			text = strings.ReplaceAll(fmt.Sprint(v), " ", "")
		}
		all = append(all, full(u.GetPath())+"="+text)
	}
	return all
}

func (r *rig) get(request *gpb.GetRequest, at string) (string, error) {
	request.Path = []*gpb.Path{path(at)}
	reply, err := r.client.Get(r.Context(), request)
	return strings.Join(flatten(append(reply.GetNotification(), nil)[0]), "\n"), err
}

func update(at, json string) []*gpb.Update {
	return []*gpb.Update{
		{Path: path(at), Val: &gpb.TypedValue{Value: &gpb.TypedValue_JsonIetfVal{JsonIetfVal: []byte(json)}}},
	}
}

func (r *rig) set(request *gpb.SetRequest) {
	r.Helper()
	_, err := r.client.Set(r.Context(), request)
	labtest.Must(r, err)
	synctest.Wait()
}
