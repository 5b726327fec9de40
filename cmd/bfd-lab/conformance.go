package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"testing"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	"github.com/bfd-agent/bfd-agent/hal/remote"
)

func conformance() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "conformance ADDRESS",
		Short: "Run the HAL's conformance suite against a backend that serves card.proto",
		Args:  cobra.ExactArgs(1),
		Long: `Run the HAL's conformance suite against a backend that serves card.proto at ADDRESS, which is
HOST:PORT or unix:PATH. This command plays the peer, so run it on a host that is cabled to the
backend's --interface and has the address --far. It takes the controller's place: use a backend
that carries no sessions.`,
	}
	card := remote.Card{Name: "card"}
	flags := cmd.Flags()
	iface := flags.String("interface", "", "the backend's name for its end of the link")
	near := flags.String("near", "", "the backend's address on the link")
	far := flags.String("far", "", "this host's address on the link")
	flags.StringVar(&card.TLS.CA, "ca", "", "`FILE` with the CA that signed the backend's certificate")
	flags.StringVar(&card.TLS.Certificate, "certificate", "", "`FILE` with the controller's certificate")
	flags.StringVar(&card.TLS.Key, "key", "", "`FILE` with the controller's key")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		rig := haltest.Rig{Interface: card.Name + "/" + *iface}
		var nearErr, farErr error
		rig.Near, nearErr = netip.ParseAddr(*near)
		rig.Far, farErr = netip.ParseAddr(*far)
		if errors.Join(nearErr, farErr) != nil || *iface == "" {
			return errors.New("--interface, --near and --far are needed, the last two as IP addresses")
		}
		card.Address = args[0]
		os.Args = []string{os.Args[0], "-test.v"}
		setup := func(t *testing.T) haltest.Rig {
			var err error
			rig.HAL, err = attach(t, card)
			if err != nil {
				t.Fatal(err)
			}
			return rig
		}
		suite := testing.InternalTest{Name: "Conformance", F: func(t *testing.T) { haltest.Run(t, setup) }}
		matchAll := func(_, _ string) (bool, error) { return true, nil }
		testing.Main(matchAll, []testing.InternalTest{suite}, nil, nil)
		return nil
	}
	return cmd
}

func attach(t *testing.T, card remote.Card) (hal.HAL, error) {
	chassis := remote.NewChassis(nil, slog.New(slog.DiscardHandler))
	commit, err := chassis.Prepare([]remote.Card{card})
	if err != nil {
		return nil, err
	}
	commit()
	if held := chassis.Survivors(); len(held) > 0 {
		return nil, errors.Join(fmt.Errorf("the backend holds %d sessions, and has to be empty", len(held)),
			chassis.Detach())
	}
	t.Cleanup(func() { _ = chassis.Close() })
	if problem := chassis.Usage()[0].Problem; problem != "" {
		return nil, errors.New("the backend is " + problem)
	}
	return chassis, nil
}
