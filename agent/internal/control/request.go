package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/manager"
	"github.com/bfd-agent/bfd-agent/agent/internal/plan"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/agent/internal/status"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

const (
	// MaxRequests is how many RequestSession streams can be open.
	MaxRequests = 16384
	// requestBacklog is how many changes one of them may fall behind.
	requestBacklog = 64
	maxGrace       = time.Hour
)

// protocols are the identities of INSTALL_PROTOCOL_TYPE.
var protocols = []string{
	"BGP", "ISIS", "OSPF", "OSPF3", "STATIC", "DIRECTLY_CONNECTED", "LOCAL_AGGREGATE", "PIM", "IGMP", "GRIBI", "PCEP",
	"LOCAL",
}

type requestStream = grpc.ServerStreamingServer[api.RequestSessionResponse]

// RequestSession implements the RPC.
func (s *Server) RequestSession(in *api.RequestSessionRequest, stream requestStream) error {
	request, err := parseRequest(in)
	if err != nil {
		return rpc.Status(err)
	}
	release, err := rpc.Admit(&s.requests, MaxRequests, "requested sessions")
	if err != nil {
		return err
	}
	defer release()

	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	reports := queue.New[status.Report](requestBacklog)
	var last status.Report
	claims := manager.NewClaims(s.manager, func(_ struct{}, r status.Report) {
		switch {
		case last.Status == nil && r.Err != nil:
			cancel(refusal{r.Err})
		case last.Status != nil && looksSame(last, r):
		default:
			queued := reports.Put(r)
			if !queued {
				cancel(manager.ErrBehind)
			}
		}
		last = r
	})
	claims.Put(struct{}{}, request)

	err = s.sendReports(ctx, reports, stream)
	if errors.As(err, &refusal{}) {
		claims.Close(0)
		return grpcstatus.Error(codes.ResourceExhausted, err.Error())
	}
	grace := s.store.Config().ClientGrace
	if in.GetGrace() != nil {
		grace = in.GetGrace().AsDuration()
	}
	claims.Close(grace)
	return rpc.Status(err)
}

// A refusal is why a request got no session in the first place. One that loses its session
// later is told of a failure, and keeps its claim.
type refusal struct{ error }

func looksSame(a, b status.Report) bool {
	return a.Verdict == b.Verdict && a.Status.Shown() == b.Status.Shown() && a.Status.Stale() == b.Status.Stale()
}

// sendReports returns once ctx has ended or the stream has failed.
func (s *Server) sendReports(ctx context.Context, reports *queue.Queue[status.Report], stream requestStream) error {
	for {
		batch, err := reports.Next(ctx)
		if err != nil {
			return err
		}
		for _, r := range batch {
			response := &api.RequestSessionResponse{Session: s.toSession(r.Status, r.Verdict)}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
}

// parseRequest validates a request as the file's sessions are validated.
func parseRequest(in *api.RequestSessionRequest) (request plan.Request, err error) {
	request.Client = status.Client{Name: cmp.Or(in.GetClient(), "api"), Protocol: strings.ToUpper(in.GetProtocol())}
	request.HoldDown = in.GetHoldDown().AsDuration()
	if err := config.Label(request.Client.Name); err != nil {
		return request, fmt.Errorf("client: %w", err)
	}
	grace := in.GetGrace().AsDuration()
	switch {
	case request.Client.Protocol != "" && !slices.Contains(protocols, request.Client.Protocol):
		return request, fmt.Errorf("protocol: %q is not one of %s", in.GetProtocol(), strings.Join(protocols, ", "))
	case request.HoldDown < 0 || request.HoldDown > config.MaxHoldDown:
		return request, fmt.Errorf("hold-down: %v is outside the allowed range of 0s to %v",
			request.HoldDown, config.MaxHoldDown)
	case grace < 0 || grace > maxGrace:
		return request, fmt.Errorf("grace: %v is outside the allowed range of 0s to %v", grace, maxGrace)
	}
	number := func(n uint32) string { return strconv.FormatUint(uint64(n), 10) }
	values := config.Values{
		"peer":       in.GetPeer(),
		"local":      in.GetLocal(),
		"interface":  in.GetInterface(),
		"vrf":        in.GetVrf(),
		"multihop":   strconv.FormatBool(in.GetMultihop()),
		"multiplier": number(in.GetTimers().GetMultiplier()),
		"tx":         in.GetTimers().GetTx().AsDuration().String(),
		"rx":         in.GetTimers().GetRx().AsDuration().String(),
		"min-ttl":    number(in.GetMinTtl()),
		"pad-to":     number(in.GetPadTo()),
	}
	if in.GetPassive() {
		values["role"] = "passive"
	}
	maps.DeleteFunc(values, func(_, text string) bool { return text == "" || text == "0" || text == "0s" })
	request.Entry, err = config.ParseSession(values)
	return request, err
}
