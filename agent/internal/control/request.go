package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

const (
	// MaxRequests is how many RequestSession streams can be open.
	MaxRequests = 16384
	// requestBacklog is how many changes one of them may fall behind.
	requestBacklog = 64
	maxGrace       = time.Hour
)

// protocols are the identities of INSTALL_PROTOCOL_TYPE.
var protocols = []string{"BGP", "ISIS", "OSPF", "OSPF3", "STATIC", "DIRECTLY_CONNECTED", "LOCAL_AGGREGATE", "PIM", "IGMP", "GRIBI", "PCEP", "LOCAL"}

// RequestSession implements the RPC.
func (s *Server) RequestSession(in *api.RequestSessionRequest, stream grpc.ServerStreamingServer[api.RequestSessionResponse]) error {
	request, err := parseRequest(in)
	if err != nil {
		return rpc.Status(err)
	}
	release, err := rpc.Admit(&s.requests, MaxRequests, "requested sessions")
	if err != nil {
		return err
	}
	defer release()

	type update struct {
		status  *manager.Status
		verdict manager.Verdict
	}
	updates, behind := make(chan update, requestBacklog), make(chan struct{})
	fallBehind := sync.OnceFunc(func() { close(behind) })
	var last update
	request.Notify = func(session *manager.Status, verdict manager.Verdict) {
		if last.status != nil && last.verdict == verdict && last.status.Shown() == session.Shown() && last.status.Stale() == session.Stale() {
			return
		}
		last = update{session, verdict}
		select {
		case updates <- last:
		default:
			fallBehind()
		}
	}
	claim, err := s.manager.Claim(request)
	if err != nil {
		if err = rpc.Status(err); status.Code(err) == codes.InvalidArgument {
			err = status.Error(codes.ResourceExhausted, status.Convert(err).Message())
		}
		return err
	}
	defer func() {
		if in.GetGrace() != nil {
			claim.Release(in.GetGrace().AsDuration())
		} else {
			claim.Release(s.store.Config().ClientGrace)
		}
	}()
	for {
		select {
		case <-stream.Context().Done():
			return rpc.Status(stream.Context().Err())
		case <-behind:
			return rpc.Status(manager.ErrBehind)
		case u := <-updates:
			if err := stream.Send(&api.RequestSessionResponse{Session: toSession(u.status, u.verdict)}); err != nil {
				return err
			}
		}
	}
}

// parseRequest validates a request as the file's sessions are validated.
func parseRequest(in *api.RequestSessionRequest) (request manager.Request, err error) {
	request.Client = manager.Client{Name: cmp.Or(in.GetClient(), "api"), Protocol: strings.ToUpper(in.GetProtocol())}
	request.HoldDown = in.GetHoldDown().AsDuration()
	if err := config.Label(request.Client.Name); err != nil {
		return request, fmt.Errorf("client: %w", err)
	}
	switch grace := in.GetGrace().AsDuration(); {
	case request.Client.Protocol != "" && !slices.Contains(protocols, request.Client.Protocol):
		return request, fmt.Errorf("protocol: %q is not one of %s", in.GetProtocol(), strings.Join(protocols, ", "))
	case request.HoldDown < 0 || request.HoldDown > config.MaxHoldDown:
		return request, fmt.Errorf("hold-down: %v is outside the allowed range of 0s to %v", request.HoldDown, config.MaxHoldDown)
	case grace < 0 || grace > maxGrace:
		return request, fmt.Errorf("grace: %v is outside the allowed range of 0s to %v", grace, maxGrace)
	}
	number := func(n uint32) string { return strconv.FormatUint(uint64(n), 10) }
	values := config.Values{
		"peer": in.GetPeer(), "local": in.GetLocal(), "interface": in.GetInterface(), "vrf": in.GetVrf(),
		"multihop": strconv.FormatBool(in.GetMultihop()), "multiplier": number(in.GetTimers().GetMultiplier()),
		"tx": in.GetTimers().GetTx().AsDuration().String(), "rx": in.GetTimers().GetRx().AsDuration().String(),
		"min-ttl": number(in.GetMinTtl()), "pad-to": number(in.GetPadTo()),
	}
	if in.GetPassive() {
		values["role"] = "passive"
	}
	maps.DeleteFunc(values, func(_, text string) bool { return text == "" || text == "0" || text == "0s" })
	request.Entry, err = config.ParseSession(values)
	return request, err
}
