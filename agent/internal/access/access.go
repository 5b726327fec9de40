// Package access guards gNMI over TCP: the server's certificate, who a client
// is, and what it may do. Any goroutine may use a Guard.
package access

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

// maxChecks is how many password checks may wait. They are slow on purpose, and
// run one at a time.
const maxChecks = 16

var errDenied = status.Error(codes.Unauthenticated, "the username or password is wrong")

// A Listener describes the TCP listener that is guarded.
type Listener struct {
	Loopback  bool
	Plaintext bool
	// StateDir is where a generated certificate is kept.
	StateDir string
}

// A Guard applies the access settings to a listener.
type Guard struct {
	listener Listener
	own      ownCertificate
	policy   atomic.Pointer[policy]
	checks   atomic.Int32
	checking sync.Mutex
}

type policy struct {
	tls       *tls.Config
	servesOwn bool // the certificate is the generated one
	anonymous config.Permission
	users     []*config.User
	// verified has the digest of each name and password that bcrypt accepted.
	verified sync.Map
}

// New returns a Guard, which has to be given settings before it is used.
func New(listener Listener, log *slog.Logger) *Guard {
	return &Guard{listener: listener, own: ownCertificate{dir: listener.StateDir, log: log}}
}

// Problem returns why clients cannot verify the certificate that is served, or nil.
func (g *Guard) Problem() error {
	if !g.policy.Load().servesOwn {
		return nil
	}
	return g.own.problem()
}

// Prepare reads the files that the settings name. Nothing changes until commit
// is called.
func (g *Guard) Prepare(a config.Access) (commit func(), err error) {
	p := &policy{anonymous: a.Anonymous, users: a.Users}
	switch {
	case p.anonymous != 0:
	case len(a.Users) > 0:
		p.anonymous = config.NoAccess
	case g.listener.Loopback:
		p.anonymous = config.ReadOnly
	default:
		return nil, errors.New("gNMI would listen beyond loopback without authentication: " +
			"add users under gnmi in the configuration, or set `gnmi: {anonymous: read-only}`")
	}
	if !g.listener.Plaintext {
		p.servesOwn = a.Certificate == ""
		p.tls, err = g.serverTLS(a)
		if err != nil {
			return nil, fmt.Errorf("gNMI's certificate: %w", err)
		}
	}
	return func() { g.policy.Store(p) }, nil
}

func (g *Guard) serverTLS(a config.Access) (_ *tls.Config, err error) {
	c := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"h2"}, Certificates: make([]tls.Certificate, 1)}
	if a.Certificate != "" {
		c.Certificates[0], err = loadKeyPair(a.Certificate, a.Key)
	} else {
		c.Certificates[0], err = g.own.load()
	}
	if err == nil && a.ClientCA != "" {
		c.ClientAuth = tls.VerifyClientCertIfGiven
		c.ClientCAs, err = loadCA(a.ClientCA)
	}
	return c, err
}

// Credentials returns the listener's transport security.
func (g *Guard) Credentials() grpc.ServerOption {
	if g.listener.Plaintext {
		return grpc.EmptyServerOption{}
	}
	return grpc.Creds(credentials.NewTLS(&tls.Config{
		MinVersion:         tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return g.policy.Load().tls, nil },
	}))
}

// Protect returns a service that checks each call before it passes it on.
func (g *Guard) Protect(service gpb.GNMIServer) gpb.GNMIServer {
	return &protected{guard: g, service: service}
}

type protected struct {
	gpb.UnimplementedGNMIServer
	guard   *Guard
	service gpb.GNMIServer
}

func (p *protected) Capabilities(ctx context.Context, in *gpb.CapabilityRequest) (*gpb.CapabilityResponse, error) {
	if _, err := p.guard.allow(ctx, config.ReadOnly); err != nil {
		return nil, err
	}
	return p.service.Capabilities(ctx, in)
}

func (p *protected) Get(ctx context.Context, in *gpb.GetRequest) (*gpb.GetResponse, error) {
	if _, err := p.guard.allow(ctx, config.ReadOnly); err != nil {
		return nil, err
	}
	return p.service.Get(ctx, in)
}

func (p *protected) Subscribe(stream gpb.GNMI_SubscribeServer) error {
	if _, err := p.guard.allow(stream.Context(), config.ReadOnly); err != nil {
		return err
	}
	return p.service.Subscribe(stream)
}

func (p *protected) Set(ctx context.Context, in *gpb.SetRequest) (*gpb.SetResponse, error) {
	user, err := p.guard.allow(ctx, config.ReadWrite)
	if err != nil {
		return nil, err
	}
	ctx = rpc.WithUser(ctx, user.Name) // no anonymous client may write
	return p.service.Set(ctx, in)
}

// allow returns the caller, which is nil if it is anonymous, unless it lacks a permission.
func (g *Guard) allow(ctx context.Context, needed config.Permission) (*config.User, error) {
	p := g.policy.Load()
	user, err := g.identify(ctx, p)
	switch {
	case err != nil:
		return nil, err
	case user != nil && user.Permission < needed:
		return nil, status.Errorf(codes.PermissionDenied, "user %q is read-only", user.Name)
	case user != nil || p.anonymous >= needed:
		return user, nil
	case p.anonymous == config.ReadOnly:
		return nil, status.Error(codes.PermissionDenied,
			"an anonymous client cannot write: sign in as a read-write user, or use the agent's Unix socket")
	}
	return nil, status.Error(codes.Unauthenticated, "give a username and password, or the client certificate of a user")
}

func (p *policy) user(name string) *config.User {
	if i := slices.IndexFunc(p.users, func(u *config.User) bool { return u.Name == name }); i >= 0 {
		return p.users[i]
	}
	return nil
}

// identify returns the caller, or nil if it is anonymous. With no users there is
// nothing to check credentials against, and some clients always send them.
func (g *Guard) identify(ctx context.Context, p *policy) (*config.User, error) {
	first := func(key string) string { return append(metadata.ValueFromIncomingContext(ctx, key), "")[0] }
	if password := first("password"); password != "" && len(p.users) > 0 {
		return g.checkPassword(p, first("username"), password)
	}
	if from, ok := peer.FromContext(ctx); ok {
		if info, ok := from.AuthInfo.(credentials.TLSInfo); ok && len(info.State.VerifiedChains) > 0 {
			return p.user(info.State.VerifiedChains[0][0].Subject.CommonName), nil
		}
	}
	return nil, nil
}

func (g *Guard) checkPassword(p *policy, name, password string) (*config.User, error) {
	user := p.user(name)
	digest := sha256.Sum256([]byte(name + "\x00" + password))
	release, err := rpc.Admit(&g.checks, maxChecks, "password checks")
	if err != nil {
		return nil, err
	}
	defer release()
	// Only now, or a client that filled the queue could guess at full speed.
	if _, ok := p.verified.Load(digest); ok {
		return user, nil
	}
	g.checking.Lock()
	defer g.checking.Unlock()
	// An unknown name takes as long as a known one.
	against := user
	if user == nil || user.PasswordHash == "" {
		against = p.users[max(0, slices.IndexFunc(p.users, func(u *config.User) bool { return u.PasswordHash != "" }))]
	}
	const longest = 72 // bcrypt ignores the rest
	err = bcrypt.CompareHashAndPassword([]byte(against.PasswordHash), []byte(password))
	if err != nil || against != user || len(password) > longest {
		return nil, errDenied
	}
	p.verified.Store(digest, struct{}{})
	return user, nil
}
