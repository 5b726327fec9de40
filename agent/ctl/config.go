package ctl

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

// These fields are promised for good.
type configJSON struct {
	File     string            `json:"file"`
	Entries  []configEntryJSON `json:"entries"`
	Warnings []string          `json:"warnings"`
}

type configEntryJSON struct {
	Section  string                 `json:"section"`
	Name     string                 `json:"name"`
	Settings map[string]settingJSON `json:"settings"`
}

// Value is null for a secret.
type settingJSON struct {
	Value         *string `json:"value"`
	Source        string  `json:"source"`
	Line          *uint32 `json:"line"`
	InheritedFrom *string `json:"inherited_from"`
}

func (p *program) showConfig() *cobra.Command {
	return p.jsonFlag(&cobra.Command{
		Use:     "config [NAME]",
		Aliases: []string{"running-config"},
		Short:   "Show the settings in force and where each came from, without secrets",
		Args:    cobra.MaximumNArgs(1),
		RunE: p.call(func(ctx context.Context, c *client.Client, args []string) error {
			name := strings.Join(args, "")
			config, err := readConfig(ctx, c, name)
			switch {
			case err != nil:
				return err
			case name != "" && len(config.GetEntries()) == 0:
				return fmt.Errorf("nothing in the configuration is named %q; bfdctl show config lists it all", name)
			case p.json:
				return writeJSON(p.screen, toConfigJSON(config), "  ")
			}
			p.printConfig(config)
			return nil
		}),
	})
}

// readConfig returns the entries of a name, or all if that is empty.
func readConfig(ctx context.Context, c *client.Client, name string) (*api.ListConfigResponse, error) {
	stream, err := c.ListConfig(ctx, &api.ListConfigRequest{Name: name})
	if err != nil {
		return nil, err
	}
	all := &api.ListConfigResponse{}
	return all, mergeBatches(stream, all)
}

func (s screen) printConfig(config *api.ListConfigResponse) {
	s.printWrapped("File: ", config.GetFile())
	s.printWarnings(config.GetWarnings())
	for _, entry := range config.GetEntries() {
		s.line("\n" + printable(strings.TrimSuffix(entry.GetSection()+": "+entry.GetName(), " "), ""))
		var rows [][]string
		for _, setting := range entry.GetSettings() {
			value := setting.GetValue()
			if setting.GetHidden() {
				value = "(hidden)"
			}
			rows = append(rows, []string{"  " + setting.GetKey(), value, originText(setting)})
		}
		if len(rows) > 0 {
			s.printWrappedTable(rows)
		}
	}
}

func originText(setting *api.Setting) string {
	text := setting.GetSource()
	if setting.GetLine() != 0 {
		text += " line " + number(setting.GetLine())
	}
	if setting.GetInheritedFrom() != "" {
		text += ", from " + setting.GetInheritedFrom()
	}
	return text
}

func toConfigJSON(config *api.ListConfigResponse) configJSON {
	out := configJSON{config.GetFile(), []configEntryJSON{}, append([]string{}, config.GetWarnings()...)}
	for _, entry := range config.GetEntries() {
		settings := map[string]settingJSON{}
		for _, s := range entry.GetSettings() {
			settings[s.GetKey()] = settingJSON{
				nilIfZero(s.GetValue()), s.GetSource(), nilIfZero(s.GetLine()), nilIfZero(s.GetInheritedFrom()),
			}
		}
		out.Entries = append(out.Entries, configEntryJSON{entry.GetSection(), entry.GetName(), settings})
	}
	return out
}
