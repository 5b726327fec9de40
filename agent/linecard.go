package agent

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/process"
	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
	"github.com/bfd-agent/bfd-agent/hal/auto"
	"github.com/bfd-agent/bfd-agent/hal/ebpf"
	"github.com/bfd-agent/bfd-agent/hal/remote"
	"github.com/bfd-agent/bfd-agent/hal/software"
	"github.com/bfd-agent/bfd-agent/platform"
)

const cardConnections = 16

// LineCardOptions are the flags of bfd-agent linecard.
type LineCardOptions struct {
	Listen               string // HOST:PORT or unix:PATH
	CA, Certificate, Key string
	HAL                  string
	OrphanTimeout        time.Duration
	LogFormat            string
	StateDir             string // for handing over sessions in software; if empty, they say AdminDown
}

// RunLineCard serves this host's HAL to a controller until a signal ends it.
func RunLineCard(o LineCardOptions) error {
	path, local := strings.CutPrefix(o.Listen, "unix:")
	switch {
	case o.Listen == "":
		return errors.New("--listen is needed: HOST:PORT or unix:PATH")
	case !local && (o.CA == "" || o.Certificate == "" || o.Key == ""):
		return errors.New("a card that listens on TCP needs --ca, --certificate and --key, for mutual TLS")
	case o.OrphanTimeout < time.Second || o.OrphanTimeout > 24*time.Hour:
		return fmt.Errorf("--orphan-timeout: %v is outside the allowed range of 1s to 24h", o.OrphanTimeout)
	}
	p, err := process.Start(o.LogFormat)
	if err != nil {
		return err
	}
	defer p.Close()
	if err := p.LockNamespace(); err != nil {
		return err
	}
	var listener net.Listener
	var files *remote.TLS
	if local {
		listener, err = process.ListenUnix(path)
	} else {
		listener, err = process.ListenTCP(o.Listen)
		files = &remote.TLS{CA: o.CA, Certificate: o.Certificate, Key: o.Key}
	}
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	defer listener.Close()
	return serveCard(p, o, rpc.Limit(listener, "card", cardConnections, p.Log), files)
}

func serveCard(p *process.Process, o LineCardOptions, listener net.Listener, files *remote.TLS) error {
	network, err := platform.OpenNetwork()
	if err != nil {
		return err
	}
	defer network.Close()
	server, err := remote.NewServer(files, p.Log)
	if err != nil {
		return err
	}
	options := ebpf.Options{OrphanTimeout: func() time.Duration { return o.OrphanTimeout }}
	h, err := auto.OpenWith(o.HAL, network, p.Log, options, software.Handover{Dir: o.StateDir, Unattended: true})
	if err != nil {
		return err
	}
	server.Start(h, listener)
	p.Log.Info("ready", "address", listener.Addr().String())
	handover := p.Serve(func() {
		if err := server.Reload(); err != nil {
			p.Log.Error("the reload is refused, and nothing has changed", "error", err)
		}
	}, func() { h.Usage() })
	server.Stop(handover)
	closeHAL(h, handover, p.Log)
	return nil
}
