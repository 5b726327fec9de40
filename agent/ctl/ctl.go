// Package ctl is the program bfdctl. It talks to the agent only through its
// socket, and everything runs on the goroutine that calls Main.
package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
	"github.com/bfd-agent/bfd-agent/agent/internal/unixrpc"
)

// callTimeout bounds a call that is not a stream, for an agent that is frozen.
const callTimeout = time.Minute

// An exit ends the program with a status, and with a message unless err is nil.
type exit struct {
	status int
	err    error
}

func (e exit) Error() string { return fmt.Sprint(e.err) }

// A program holds what all commands share: their flags, and where they talk to.
type program struct {
	socket string
	json   bool
	screen
	stderr  io.Writer
	connect func(socket string) (*client.Client, error)
	// operator makes the calls that the control API lacks. It is set while a connected command runs.
	operator operatorapi.OperatorClient
}

// Main runs bfdctl on the process's arguments, and returns its exit status.
func Main(version string, more ...*cobra.Command) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	p := &program{screen: newScreen(os.Stdout), stderr: os.Stderr, connect: client.New}
	root := p.root(version)
	root.AddCommand(more...)
	return p.execute(ctx, root)
}

func (p *program) root(version string) *cobra.Command {
	root := &cobra.Command{
		Use:           "bfdctl",
		Short:         "Show and change the sessions of a running bfd-agent",
		Version:       version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().StringVar(&p.socket, "socket", client.DefaultSocket, "`PATH` of the agent's socket")
	root.AddCommand(p.status(), p.history(), p.show(), p.watch(), p.top(), p.add(), p.delete(),
		p.shutdown(true), p.shutdown(false), p.drain(true), p.drain(false),
		p.reload(), p.request(), p.check(), importer(), hashPassword())
	p.complete(root)
	p.fitHelp(root)
	return root
}

// execute runs the command that root's arguments name, and returns the exit status.
func (p *program) execute(ctx context.Context, root *cobra.Command) int {
	ran := false
	root.PersistentPreRun = func(*cobra.Command, []string) { ran = true }
	cmd, err := root.ExecuteContextC(ctx)
	end := exit{err: err}
	switch {
	case err == nil:
		return 0
	case errors.As(err, &end):
	case cmd.Name() == "check":
		end.status = checkError
	default:
		end.status = 1
	}
	if end.err != nil {
		fmt.Fprintln(p.stderr, "bfdctl:", printable(p.explain(end.err), "\n"))
	}
	if !ran {
		fmt.Fprintf(p.stderr, "Usage: %s\nSee %s --help.\n", cmd.UseLine(), cmd.CommandPath())
	}
	return end.status
}

// explain puts an error into words for a person.
func (p *program) explain(err error) string {
	s, ok := status.FromError(err)
	if !ok {
		return err.Error()
	}
	if s.Code() == codes.Unimplemented {
		return "the agent is older than this bfdctl, and cannot do that: restart it"
	}
	if s.Code() != codes.Unavailable {
		return s.Message()
	}
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", p.socket)
	switch {
	case err == nil:
		_ = conn.Close()
		return "the connection to the agent was lost: " + s.Message()
	case errors.Is(err, os.ErrPermission):
		return "no permission to use " + p.socket + ": run as root, or as a member of the socket's group"
	}
	return "no agent is running at " + p.socket + ": start bfd-agent, or give its --socket"
}

// An action is the work of a command that needs the agent.
type action func(ctx context.Context, c *client.Client, args []string) error

// connected makes a command's function of one that needs the agent.
func (p *program) connected(run action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := p.connect(p.socket)
		if err != nil {
			return err
		}
		defer c.Close()
		conn, err := unixrpc.Connect(p.socket)
		if err != nil {
			return err
		}
		defer conn.Close()
		p.operator = operatorapi.NewOperatorClient(conn)
		return cmp.Or(run(cmd.Context(), c, args), p.out.Flush())
	}
}

// call is connected for a command that ought to end soon.
func (p *program) call(run action) func(*cobra.Command, []string) error {
	return p.connected(func(ctx context.Context, c *client.Client, args []string) error {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		return run(ctx, c, args)
	})
}

func (p *program) jsonFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&p.json, "json", false, "print JSON")
	return cmd
}

// selectorFlags gives a command the flags that narrow its PEER. The function that it
// returns makes the selector from the command's arguments.
func selectorFlags(cmd *cobra.Command) func(args []string) *api.Selector {
	s := &api.Selector{}
	cmd.Flags().StringVar(&s.Interface, "interface", "", "only on this interface or LAG member")
	cmd.Flags().StringVar(&s.Local, "local", "", "only from this local address")
	cmd.Flags().StringVar(&s.Vrf, "vrf", "", "only in this VRF")
	return func(args []string) *api.Selector {
		if len(args) > 0 {
			s.Peer = args[0]
		}
		return s
	}
}

// group returns a command that only holds others, and fails without one.
func group(use, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return errors.New("which one?\n" + cmd.UsageString())
	}}
	cmd.AddCommand(members...)
	return cmd
}
