package remote

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/remote/cardapi"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// handshakeLogPause is the least time between two lines about handshakes, which a controller repeats.
const handshakeLogPause = time.Minute

// A Server offers a card's own HAL to a controller.
type Server struct {
	grpc  *grpc.Server
	card  *service
	files *TLS
	tls   atomic.Pointer[tls.Config]
}

// NewServer returns a server that has not started. Files is nil for a Unix socket.
func NewServer(files *TLS, log *slog.Logger) (*Server, error) {
	card := &service{log: log, done: make(chan struct{}), sessions: map[wire.Discriminator]*held{}}
	card.expiry.Store(&expiry{})
	s := &Server{files: files, card: card}
	return s, s.Reload()
}

// Reload reads the TLS files again, for the connections to come.
func (s *Server) Reload() error {
	if s.files == nil {
		return nil
	}
	config, expiry, err := s.files.load()
	if err != nil {
		return err
	}
	if expiry.isWithin(expiryWarning) {
		s.card.log.Warn("a certificate has to be renewed", "warning", expiry.String())
	}
	config.NextProtos = []string{"h2"}
	s.tls.Store(config)
	s.card.expiry.Store(&expiry)
	return nil
}

// Start offers h on a listener, until Stop.
func (s *Server) Start(h hal.HAL, l net.Listener) {
	options := []grpc.ServerOption{
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 10 * time.Second, Timeout: 10 * time.Second}),
		grpc.MaxConcurrentStreams(64), grpc.WaitForHandlers(true), grpc.ConnectionTimeout(5 * time.Second),
		grpc.StatsHandler(callerTracker{}),
	}
	if s.files != nil {
		mutual := credentials.NewTLS(&tls.Config{
			MinVersion:         tls.VersionTLS13,
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.tls.Load(), nil },
		})
		options = append(options, grpc.Creds(loggedHandshakes{mutual, s.card, new(atomic.Int64)}))
	}
	card := s.card
	if adopter, ok := h.(hal.Adopter); ok {
		for _, survivor := range adopter.Survivors() {
			card.sessions[survivor.ID()] = &held{session: survivor}
		}
	}
	card.hal = h
	s.grpc = grpc.NewServer(options...)
	cardapi.RegisterCardServer(s.grpc, card)
	card.running.Go(card.readEvents)
	card.running.Go(func() {
		if err := s.grpc.Serve(l); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			card.log.Error("the listener has failed", "error", err)
		}
	})
}

// Stop ends the server, and has sessions tell their peers AdminDown, which the controller hears
// of first. In a handover, those that can outlive the process are left as they are.
func (s *Server) Stop(handover bool) {
	leaving, controller := s.card.takeLeave(handover)
	if len(leaving) > 0 && controller != nil {
		select {
		case <-controller.gone: // it has read all
		case <-time.After(flushTimeout):
		}
	}
	s.grpc.Stop()
	s.card.running.Wait()
	hal.DismissAll(s.card.hal, leaving)
}

// loggedHandshakes are credentials that say when a certificate keeps a controller out.
type loggedHandshakes struct {
	credentials.TransportCredentials
	card     *service
	loggedAt *atomic.Int64
}

func (l loggedHandshakes) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := l.TransportCredentials.ServerHandshake(raw)
	if err == nil {
		return conn, info, nil
	}
	cause := l.card.expiry.Load().blame(err)
	if isAboutCertificate(cause) && time.Since(time.Unix(l.loggedAt.Load(), 0)) >= handshakeLogPause {
		l.loggedAt.Store(time.Now().Unix())
		l.card.log.Warn("a controller cannot connect", "from", raw.RemoteAddr().String(), "error", cause)
	}
	return nil, nil, err
}
