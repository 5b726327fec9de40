package remote

import (
	"context"
	"net"
	"net/netip"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// A target is where a card is, with the credentials for it.
type target struct {
	Card
	credentials credentials.TransportCredentials
	expiry      expiry // of those
	dial        Dialer
}

func newTarget(c Card) (*target, error) {
	t := &target{Card: c, credentials: insecure.NewCredentials(), dial: dialNetwork}
	if strings.HasPrefix(c.Address, "unix:") {
		return t, nil
	}
	config, expiry, err := c.TLS.load()
	if err != nil {
		return nil, err
	}
	t.credentials = credentials.NewTLS(config)
	t.expiry = expiry
	return t, nil
}

func dialNetwork(ctx context.Context, address string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: probeTimeout}
	if path, local := strings.CutPrefix(address, "unix:"); local {
		return dialer.DialContext(ctx, "unix", path)
	}
	return dialer.DialContext(ctx, "tcp", address)
}

// authority returns the name that the card's certificate has to bear, which has no zone.
func (t *target) authority() string {
	if strings.HasPrefix(t.Address, "unix:") {
		return "localhost"
	}
	address, err := netip.ParseAddrPort(t.Address)
	if err != nil {
		return t.Address
	}
	return netip.AddrPortFrom(address.Addr().WithZone(""), address.Port()).String()
}

// connect returns a connection that dials at its first call.
func (t *target) connect() (*grpc.ClientConn, error) {
	dial := func(ctx context.Context, _ string) (net.Conn, error) { return t.dial(ctx, t.Address) }
	return grpc.NewClient("passthrough:///"+t.authority(),
		grpc.WithTransportCredentials(t.credentials), grpc.WithContextDialer(dial))
}
