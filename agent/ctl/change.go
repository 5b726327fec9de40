package ctl

import (
	"context"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
)

func (p *program) add() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add PEER", Short: "Add a static session, which is kept across restarts", Args: cobra.ExactArgs(1),
		Example: "  bfdctl add 192.0.2.2 --interface eth0 --tx 50ms --rx 50ms",
	}
	// The flags are the file's keys, and the agent validates them.
	flags := cmd.Flags()
	texts := map[string]*string{}
	texts["name"] = flags.String("name", "", "name of the session")
	for _, setting := range config.Session.Settings() {
		if setting.Key == "peer" {
			continue
		}
		texts[setting.Key] = flags.String(setting.Key, "", setting.Help)
		if setting.Type == config.Boolean {
			flags.Lookup(setting.Key).NoOptDefVal = "true"
		}
	}
	secretFile := flags.String("auth-secret-file", "", "`FILE` with the secret, which keeps it out of the process list")
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		settings := map[string]string{"peer": args[0]}
		for key, text := range texts {
			if flags.Changed(key) {
				settings[key] = *text
			}
		}
		if *secretFile != "" {
			if flags.Changed(config.KeySecret) || flags.Changed(config.KeySecretHex) {
				return errors.New("give the secret in only one way")
			}
			secret, err := config.ReadSecret(*secretFile)
			if err != nil {
				return err
			}
			settings[config.KeySecretHex] = hex.EncodeToString([]byte(secret))
		}
		response, err := c.AddSession(ctx, &api.AddSessionRequest{Settings: settings})
		return p.done("added", response.GetName(), err)
	})
	return cmd
}

func (p *program) done(verb, name string, err error, notes ...string) error {
	if err != nil {
		return err
	}
	p.printWrapped("", verb+" "+name)
	for _, note := range notes {
		p.printWrapped("  ", note)
	}
	return nil
}

func (p *program) delete() *cobra.Command {
	cmd := &cobra.Command{
		Use: "delete PEER", Short: "Delete a session that was added at run time", Args: cobra.ExactArgs(1),
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		response, err := c.DeleteSession(ctx, &api.DeleteSessionRequest{Selector: selector(args)})
		return p.done("deleted", response.GetName(), err)
	})
	return cmd
}

func (p *program) shutdown(down bool) *cobra.Command {
	cmd := &cobra.Command{Use: "enable PEER", Short: "Undo shutdown", Args: cobra.ExactArgs(1)}
	verb := "enabled"
	if down {
		cmd.Use = "shutdown PEER"
		cmd.Short = "Hold any session in AdminDown, also across restarts"
		verb = "shut down"
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, args []string) error {
		response, err := c.SetShutdown(ctx, &api.SetShutdownRequest{Selector: selector(args), Shutdown: down})
		return p.done(verb, response.GetName(), err, response.GetNotes()...)
	})
	return cmd
}

func (p *program) drain(drain bool) *cobra.Command {
	cmd := &cobra.Command{Use: "undrain PEER", Short: "Undo drain", Args: cobra.ExactArgs(1)}
	request := &operatorapi.SetDrainRequest{Drain: drain}
	verb := "undrained"
	if drain {
		cmd.Use = "drain PEER"
		cmd.Short = "Take our routes and rules off a session, which runs on"
		cmd.Long = "Withdraw the routes and rules that follow a session until undrain, also across restarts. " +
			"The session runs on, and its other clients notice nothing."
		cmd.Flags().BoolVar(&request.Force, "force", false, "also take a prefix's last next hop")
		verb = "drained"
	}
	selector := selectorFlags(cmd)
	cmd.RunE = p.call(func(ctx context.Context, _ *client.Client, args []string) error {
		request.Selector = selector(args)
		response, err := p.operator.SetDrain(ctx, request)
		return p.done(verb, response.GetName(), err, response.GetNotes()...)
	})
	return cmd
}

func (p *program) reload() *cobra.Command {
	cmd := &cobra.Command{Use: "reload", Short: "Have the agent read its configuration file again", Args: cobra.NoArgs}
	dryRun := cmd.Flags().Bool("dry-run", false, "list what would change, and change nothing")
	cmd.RunE = p.call(func(ctx context.Context, c *client.Client, _ []string) error {
		if *dryRun {
			return p.previewReload(ctx)
		}
		response, err := c.Reload(ctx, &api.ReloadRequest{})
		err = p.done("reloaded", strings.TrimSuffix("the configuration: "+response.GetSummary(), ": "), err)
		p.printWarnings(response.GetWarnings())
		return err
	})
	return cmd
}

func (p *program) previewReload(ctx context.Context) error {
	stream, err := p.operator.PreviewReload(ctx, &api.ReloadRequest{})
	if err != nil {
		return err
	}
	all := &operatorapi.PreviewReloadResponse{}
	if err := mergeBatches(stream, all); err != nil {
		return err
	}
	for _, change := range all.GetChanges() {
		p.printWrapped("  ", change)
	}
	p.printWrapped("", "This was a dry run. A reload would have "+all.GetOutcome().GetSummary()+".")
	p.printWarnings(all.GetOutcome().GetWarnings())
	return nil
}
