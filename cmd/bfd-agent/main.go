// Command bfd-agent is the BFD daemon.
package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/agent"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/cmd/internal/build"
	"github.com/bfd-agent/bfd-agent/cmd/internal/manual"
)

var version string // set by the Makefile

func main() {
	if err := command().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "bfd-agent:", err)
		os.Exit(1)
	}
}

func command() *cobra.Command {
	o := agent.Options{Version: build.Version(version)}
	var check, cleanup bool
	root := &cobra.Command{
		Use: "bfd-agent", Short: "BFD daemon with offloaded timers and gNMI", Version: o.Version,
		Long: `bfd-agent runs BFD sessions (RFC 5880). It stays in the foreground and logs to
standard error. bfd-agent.yaml(5) describes its configuration file.

SIGHUP reloads the configuration. SIGTERM and SIGINT tell peers AdminDown,
remove all that the agent put into the kernel, and exit. SIGUSR2 exits and
leaves every session for the next agent: offloaded ones run on, and the peers of
those in software are asked to wait for 10 s.`,
		Args: cobra.NoArgs, SilenceUsage: true, SilenceErrors: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case check:
				summary, err := agent.Check(o)
				if err == nil {
					_, err = fmt.Fprintln(cmd.OutOrStdout(), summary)
				}
				return err
			case cleanup:
				return agent.Cleanup(o)
			}
			return agent.Run(o)
		},
	}
	flags := root.Flags()
	flags.StringVar(&o.Config, "config", "/etc/bfd-agent/config.yaml", "configuration `FILE`")
	flags.BoolVar(&o.WatchConfig, "watch-config", false, "reload when the configuration file changes")
	flags.StringVar(&o.HAL, "hal", "auto", "where timers run: auto, software, ebpf or sonic")
	flags.StringVar(&o.StateDir, "state-dir", "/var/lib/bfd-agent",
		"`DIR` for the journal and for changes made at run time; made if missing")
	flags.StringVar(&o.Socket, "socket", client.DefaultSocket, "`PATH` of the socket for bfdctl and gNMI")
	flags.StringVar(&o.GNMIListen, "gnmi-listen", "127.0.0.1:9339", "`ADDR` for gNMI over TLS; empty for none")
	flags.BoolVar(&o.GNMIInsecure, "gnmi-insecure", false, "serve gNMI in plaintext, for labs")
	flags.StringVar(&o.MetricsListen, "metrics-listen", "", "`ADDR` for /metrics and /healthz")
	flags.StringVar(&o.FRRZebra, "frr-zebra", "", "take the place of FRR's bfdd, at the zebra on `unix:PATH`")
	flags.StringVar(&o.FRRVty, "frr-vty", "", "answer FRR's vtysh in the place of bfdd, on `unix:PATH`")
	flags.StringVar(&o.FRRDataPlane, "frr-dplane", "", "be the data plane of the bfdd that listens on `unix:PATH`")
	flags.StringVar(&o.SONiCDatabases, "sonic-db-config", "",
		"SONiC's database_config.json `FILE`, if not in its usual place")
	flags.StringVar(&o.LogFormat, "log-format", "text", "text or json")
	flags.BoolVar(&check, "check", false, "validate the configuration and exit")
	flags.BoolVar(&cleanup, "cleanup", false, "remove what a dead agent left in the kernel and on cards, and exit")
	root.MarkFlagsMutuallyExclusive("check", "cleanup")
	root.AddCommand(lineCard(), manual.Command("8"), manual.ConfigCommand())
	manual.FitFlags(root)
	return root
}

func lineCard() *cobra.Command {
	var o agent.LineCardOptions
	cmd := &cobra.Command{
		Use: "linecard", Short: "Keep time on a line card, for a controlling agent", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return agent.RunLineCard(o) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Listen, "listen", "", "`ADDR` for the controller: HOST:PORT or unix:PATH")
	flags.StringVar(&o.CA, "ca", "", "`FILE` with the CA that signed the controller's certificate")
	flags.StringVar(&o.Certificate, "certificate", "", "`FILE` with the card's certificate")
	flags.StringVar(&o.Key, "key", "", "`FILE` with the card's key")
	flags.StringVar(&o.HAL, "hal", "auto", "where timers run: auto, software or ebpf")
	flags.DurationVar(&o.OrphanTimeout, "orphan-timeout", time.Minute,
		"how long the kernel keeps sessions once this process is gone")
	flags.StringVar(&o.StateDir, "state-dir", "/var/lib/bfd-agent",
		"`DIR` in which SIGUSR2 leaves software sessions for the next process; made if missing")
	flags.StringVar(&o.LogFormat, "log-format", "text", "text or json")
	return cmd
}
