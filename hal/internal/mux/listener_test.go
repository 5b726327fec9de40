package mux

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestTheListenerTakesOnlyOneKindOfRefusal(t *testing.T) {
	errStack := fmt.Errorf("the stack is %w", hal.ErrUnsupported)
	withRig(t, func(r *rig) {
		labtest.Must(r, r.mux.Close())
		host := Host{Backends: []hal.HAL{r.kernel}, Listener: r.software, ListenerTakes: errStack}
		r.mux = New(host, slog.New(slog.DiscardHandler))
		s := upSession(1)
		r.program(s)

		r.kernel.set(errStack, 0)
		r.kernel.Raise(located(hal.Location{Fault: hal.Refused}))
		r.expectNote(r.events(), "the stack")
		r.expectIn(r.software, 1)
		if usage := r.mux.Usage(); len(usage) != 2 || usage[1].Sessions != 1 {
			r.Errorf("the usage is %+v", usage)
		}

		r.kernel.set(hal.ErrFull, 0)
		r.program(s)
		r.expectIn(r.software, 1)
		if err := r.mux.Program(upSession(2)); !errors.Is(err, hal.ErrFull) {
			r.Errorf("a session without room gives %v", err)
		}

		r.kernel.set(nil, 0)
		r.software.Raise(located(hal.Location{}))
		r.expectNote(r.events(), "")
		r.expectIn(r.kernel, 1)

		r.kernel.set(errStack, 0)
		r.program(s)
		r.kernel.set(errTunnel, 0)
		if err := r.mux.Program(s); !errors.Is(err, errTunnel) {
			r.Errorf("a session by a tunnel gives %v", err)
		}
		if _, held := r.software.Session(1); held {
			r.Error("the listener has kept a session that was refused")
		}
	})
}
