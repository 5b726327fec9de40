package manager

import (
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// A busyCard uses every discriminator that it is offered as an alias.
type busyCard struct{ hal.HAL }

func (busyCard) Alias(s hal.Session, _ wire.Discriminator) (hal.Session, bool) { return s, false }

func TestADiscriminatorThatACardRefusesIsNotLost(t *testing.T) {
	only := config.Range{Min: 9000, Max: 9000}
	m := &Manager{hal: busyCard{}, config: &config.Config{Discriminators: only}}
	// So it is once a range has been nearly full.
	m.ids = discriminators{configured: only, present: only, spare: []wire.Discriminator{only.Min}, listed: true}
	m.withAlias(hal.Session{})
	if id, err := m.drawDiscriminator(); id != only.Min {
		t.Errorf("a new session gets %d: %v", id, err)
	}
}

func TestAResetFromBeforeItsAdoptionIsNotTheSurvivors(t *testing.T) {
	adoption := time.Now()
	e := &entry{adoptedAt: &adoption}
	for after, ignored := range map[time.Duration]bool{-time.Millisecond: true, 0: false, time.Millisecond: false} {
		if e.outdates(hal.Event{Kind: hal.Reset, Time: adoption.Add(after)}) != ignored {
			t.Errorf("a Reset %v after the adoption: ignored is not %t", after, ignored)
		}
	}
}
