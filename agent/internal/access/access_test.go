package access

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"strings"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

const (
	// The service behind the guard implements nothing, so this shows that a call reached it.
	passed  = codes.Unimplemented
	denied  = codes.PermissionDenied
	unknown = codes.Unauthenticated
)

func user(t *testing.T, name, password string, permission config.Permission) *config.User {
	u := &config.User{Name: name, Permission: permission}
	if password != "" {
		hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
		labtest.Must(t, err)
		u.PasswordHash = wire.Secret(hash)
	}
	return u
}

func apply(t *testing.T, g *Guard, a config.Access) {
	t.Helper()
	commit, err := g.Prepare(a)
	labtest.Must(t, err)
	commit()
}

func newGuard(t *testing.T, a config.Access) *Guard {
	g := New(Listener{Loopback: true, Plaintext: true}, quiet)
	apply(t, g, a)
	return g
}

// A caller is what a client presents.
type caller struct {
	name, password string
	// The common name of a certificate that TLS verified, and of one that it did not.
	verified, unverified string
}

func (c caller) context(t *testing.T) context.Context {
	var state tls.ConnectionState
	if c.verified != "" {
		state.VerifiedChains = [][]*x509.Certificate{{{Subject: pkix.Name{CommonName: c.verified}}}}
	}
	if c.unverified != "" {
		state.PeerCertificates = []*x509.Certificate{{Subject: pkix.Name{CommonName: c.unverified}}}
	}
	ctx := peer.NewContext(t.Context(), &peer.Peer{AuthInfo: credentials.TLSInfo{State: state}})
	return metadata.NewIncomingContext(ctx, metadata.Pairs("username", c.name, "password", c.password))
}

type subscribeStream struct {
	gpb.GNMI_SubscribeServer
	ctx context.Context
}

func (s subscribeStream) Context() context.Context { return s.ctx }

// expect makes each of the four calls.
func (c caller) expect(t *testing.T, g *Guard, read, write codes.Code) {
	t.Helper()
	service := g.Protect(gpb.UnimplementedGNMIServer{})
	ctx := c.context(t)
	_, capabilitiesErr := service.Capabilities(ctx, nil)
	_, getErr := service.Get(ctx, nil)
	subscribeErr := service.Subscribe(subscribeStream{ctx: ctx})
	_, setErr := service.Set(ctx, nil)
	got := [...]codes.Code{
		status.Code(capabilitiesErr), status.Code(getErr), status.Code(subscribeErr), status.Code(setErr),
	}
	if want := [...]codes.Code{read, read, read, write}; got != want {
		t.Errorf("%+v gets %v, want %v", c, got, want)
	}
}

func TestWithoutUsers(t *testing.T) {
	g := newGuard(t, config.Access{})
	caller{}.expect(t, g, passed, denied)
	caller{name: "admin", password: "always sent"}.expect(t, g, passed, denied)

	apply(t, g, config.Access{Anonymous: config.NoAccess})
	caller{}.expect(t, g, unknown, unknown)
}

func TestBeyondLoopbackAnonymousReadingHasToBeAskedFor(t *testing.T) {
	g := New(Listener{Plaintext: true}, quiet)
	if _, err := g.Prepare(config.Access{}); !strings.Contains(fmt.Sprint(err), "beyond loopback") {
		t.Errorf("got %v", err)
	}
	apply(t, g, config.Access{Anonymous: config.ReadOnly})
	caller{}.expect(t, g, passed, denied)
}

func TestUsers(t *testing.T) {
	longest := strings.Repeat("p", 72)
	settings := config.Access{Users: []*config.User{
		user(t, "robot", "", config.ReadWrite),
		user(t, "admin", "touch", config.ReadWrite),
		user(t, "viewer", longest, config.ReadOnly),
	}}
	g := newGuard(t, settings)
	for _, test := range []struct {
		caller
		read, write codes.Code
	}{
		{caller{}, unknown, unknown},
		{caller{name: "admin", password: "touch"}, passed, passed},
		{caller{name: "admin", password: "wrong"}, unknown, unknown},
		{caller{name: "admin"}, unknown, unknown},
		{caller{name: "viewer", password: longest}, passed, denied},
		{caller{name: "viewer", password: longest + "!"}, unknown, unknown},
		{caller{name: "viewer", password: "touch"}, unknown, unknown},
		// These two are compared with admin's hash, only to take as long.
		{caller{name: "nobody", password: "touch"}, unknown, unknown},
		{caller{name: "robot", password: "touch"}, unknown, unknown},

		{caller{verified: "robot"}, passed, passed},
		{caller{verified: "viewer", name: "admin"}, passed, denied},
		{caller{verified: "unlisted"}, unknown, unknown},
		{caller{unverified: "robot"}, unknown, unknown},
	} {
		test.expect(t, g, test.read, test.write)
	}

	settings.Anonymous = config.ReadOnly
	apply(t, g, settings)
	caller{}.expect(t, g, passed, denied)
	caller{name: "admin", password: "wrong"}.expect(t, g, unknown, unknown)
}

func TestNewSettingsApplyOnCommitAndForgetOldPasswords(t *testing.T) {
	old := caller{name: "admin", password: "old"}
	g := newGuard(t, config.Access{Users: []*config.User{user(t, "admin", "old", config.ReadWrite)}})
	commit, err := g.Prepare(config.Access{Users: []*config.User{user(t, "admin", "new", config.ReadOnly)}})
	labtest.Must(t, err)
	old.expect(t, g, passed, passed)

	commit()
	old.expect(t, g, unknown, unknown)
	caller{name: "admin", password: "new"}.expect(t, g, passed, denied)
}

func TestAFullQueueOfChecksTellsNothingAboutAPassword(t *testing.T) {
	right := caller{name: "admin", password: "touch"}
	g := newGuard(t, config.Access{Users: []*config.User{user(t, "admin", "touch", config.ReadWrite)}})
	right.expect(t, g, passed, passed)

	g.checks.Add(maxChecks)
	right.expect(t, g, codes.ResourceExhausted, codes.ResourceExhausted)
	caller{name: "admin", password: "wrong"}.expect(t, g, codes.ResourceExhausted, codes.ResourceExhausted)
	caller{verified: "admin"}.expect(t, g, passed, passed)

	g.checks.Add(-1)
	right.expect(t, g, passed, passed)
}
