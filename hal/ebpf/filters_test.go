package ebpf

import (
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal/internal/tchook"
	"github.com/bfd-agent/bfd-agent/hal/wire"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestALinkWithoutRoomForTheGuardIsLoggedOnce(t *testing.T) {
	t.Setenv(tchook.ClassicVariable, "1")
	r := newRig(t, wire.Up, Options{Guard: true})
	labtest.Run(t, r.near, "tc qdisc add dev eth0 ingress")
	r.start()
	_, err := r.filters.reconcile(platform.Changes{Filters: true})
	labtest.Must(t, err)
	r.restart(func() {
		if log := r.logged.String(); strings.Count(log, "replace that with clsact") != 1 {
			t.Errorf("the log is:\n%s", log)
		}
	})
}
