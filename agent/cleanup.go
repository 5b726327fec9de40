package agent

import (
	"errors"
	"io/fs"
	"log/slog"

	"github.com/bfd-agent/bfd-agent/agent/internal/cards"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/lag"
	"github.com/bfd-agent/bfd-agent/agent/internal/process"
	"github.com/bfd-agent/bfd-agent/agent/internal/track"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/hal/sonic"
	"github.com/bfd-agent/bfd-agent/platform"
)

// Cleanup removes what a dead agent left in the kernel and on cards, and the sessions that it saved.
func Cleanup(o Options) error {
	p, err := process.Start(o.LogFormat)
	if err != nil {
		return err
	}
	defer p.Close()
	if err := p.LockNamespace(); err != nil {
		return err
	}
	network, err := platform.OpenNetwork()
	if err != nil {
		return err
	}
	defer network.Close()
	if o.HAL == "sonic" {
		err = sonic.Cleanup(o.SONiCDatabases)
	}
	return errors.Join(
		err,
		lag.Cleanup(lag.Linux{Network: network}),
		track.Cleanup(network, p.Log),
		ebpf.Cleanup(network, p.Log),
		software.Cleanup(network, p.Log, o.StateDir),
		cleanUpCards(o, p.Log))
}

// cleanUpCards does without the configuration, whose cards the state directory has too.
func cleanUpCards(o Options, log *slog.Logger) error {
	var configured []remote.Card
	file, err := config.Load(o.Config)
	switch {
	case err == nil:
		configured = cards.Of(file)
	case !errors.Is(err, fs.ErrNotExist):
		log.Warn("cannot read the configuration, so only the cards in the state directory are told", "error", err)
	}
	return cards.Cleanup(configured, o.StateDir, log)
}
