package ctl

import (
	"context"
	"net"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// This file is what the Tab key offers.

// completionWait is how long a shell is kept waiting for the agent.
const completionWait = 2 * time.Second

// complete gives a command and those under it their completions. Only a FILE, a DIR or a PATH gets files.
func (p *program) complete(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		p.complete(sub)
	}
	switch {
	case strings.Contains(cmd.Use, "FILE"):
	case strings.Contains(cmd.Use, "PEER") && cmd.Name() != "add":
		cmd.ValidArgsFunction = p.completePeer
	default:
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	offers := map[string]cobra.CompletionFunc{
		"interface": p.offer(hostInterfaces, (*api.Session).GetInterface, (*api.Session).GetMember,
			(*api.Session).GetDevice),
		"local":     p.offer(nil, (*api.Session).GetLocal),
		"vrf":       p.offer(nil, (*api.Session).GetVrf),
		"auth-type": cobra.FixedCompletions(config.AuthTypeNames(), cobra.ShellCompDirectiveNoFileComp),
		"role":      cobra.FixedCompletions([]string{"active", "passive"}, cobra.ShellCompDirectiveNoFileComp),
		"state":     cobra.FixedCompletions(stateWords, cobra.ShellCompDirectiveNoFileComp),
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		value, _ := pflag.UnquoteUsage(flag)
		offer, known := offers[flag.Name]
		if !known {
			offer = cobra.NoFileCompletions
		}
		if value != "FILE" && value != "DIR" && value != "PATH" {
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, offer) // it fails only for a flag that there is not
		}
	})
}

func (p *program) completePeer(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return p.offer(nil, (*api.Session).GetPeer, givenName)(cmd, args, typed)
}

// offer returns the completion to some fields of the agent's sessions, and to what more gives unless that is nil.
func (p *program) offer(more func() []string, fields ...func(*api.Session) string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (words []string, _ cobra.ShellCompDirective) {
		if more != nil {
			words = more()
		}
		for _, s := range p.sessionsIfAny(cmd.Context()) {
			for _, field := range fields {
				words = append(words, field(s))
			}
		}
		// The shell's script takes a word through eval, so one that means anything there is not offered.
		words = slices.DeleteFunc(words, func(word string) bool {
			return word == "" || !strings.HasPrefix(word, typed) || strings.ContainsFunc(word, isSpecial)
		})
		slices.Sort(words)
		return slices.Compact(words), cobra.ShellCompDirectiveNoFileComp
	}
}

func isSpecial(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.:/@+", r)
}

func (p *program) sessionsIfAny(ctx context.Context) []*api.Session {
	c, err := p.connect(p.socket)
	if err != nil {
		return nil
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, completionWait)
	defer cancel()
	sessions, _ := c.Sessions(ctx, nil) // a shell is no place for an error
	return sessions
}

func hostInterfaces() (names []string) {
	all, _ := net.Interfaces()
	for _, link := range all {
		names = append(names, link.Name)
	}
	return names
}
