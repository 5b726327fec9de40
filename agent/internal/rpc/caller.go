package rpc

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/user"
	"strings"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/peer"
)

// A localCaller is the address of a Unix socket's client, as the kernel vouches for it.
type localCaller struct{ *unix.Ucred }

func (localCaller) Network() string { return "unix" }

// String also names whoever logged in, if that was as another user, as with sudo.
func (c localCaller) String() string {
	id := fmt.Sprint(c.Uid)
	text := userName(id)
	login, err := os.ReadFile(fmt.Sprintf("/proc/%d/loginuid", c.Pid))
	const nobodyLoggedIn = "4294967295"
	if err == nil && string(login) != nobodyLoggedIn && string(login) != id {
		text = userName(string(login)) + " as " + text
	}
	program, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", c.Pid))
	if len(program) == 0 {
		return fmt.Sprintf("%s (uid %s, pid %d)", text, id, c.Pid)
	}
	return fmt.Sprintf("%s (uid %s, %s, pid %d)", text, id, strings.TrimSpace(string(program)), c.Pid)
}

func userName(id string) string {
	u, err := user.LookupId(id)
	if err != nil {
		return "user " + id
	}
	return u.Username
}

// callerOf returns who is at the other end of a connection.
func callerOf(conn net.Conn) net.Addr {
	local, isLocal := conn.(*net.UnixConn)
	if !isLocal {
		return conn.RemoteAddr()
	}
	raw, err := local.SyscallConn()
	var credentials *unix.Ucred
	if err == nil {
		_ = raw.Control(func(fd uintptr) { // it fails only once conn is closed
			credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		})
	}
	if err != nil || credentials == nil {
		return conn.RemoteAddr()
	}
	return localCaller{credentials}
}

type userKey struct{}

// WithUser returns the context of a call whose user has signed in.
func WithUser(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, userKey{}, name)
}

// Who says who makes a call.
func Who(ctx context.Context) string {
	from := "somebody"
	if p, ok := peer.FromContext(ctx); ok {
		from = p.Addr.String()
	}
	if name, ok := ctx.Value(userKey{}).(string); ok {
		return name + " (gNMI user, from " + from + ")"
	}
	return from
}
