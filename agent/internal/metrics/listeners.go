package metrics

import (
	"fmt"

	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

var refusedConnections = describe("refused_connections_total",
	"Connections that were closed because the listener had its limit of open ones.", "listener", "limit")

func (s sink) listeners(all []*rpc.Listener) {
	for _, l := range all {
		s.counter(refusedConnections, l.Refused(), l.Name, fmt.Sprint(l.Limit))
	}
}
