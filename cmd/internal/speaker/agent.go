// Package speaker runs BFD speakers on lab hosts, for the tests, the demo and the
// benchmark: our agent, BIRD and FRR. Each keeps its files in a directory that the
// caller gives it, and belongs to one goroutine.
package speaker

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

const startTimeout = time.Minute

// An Agent is a bfd-agent that can be started again and again.
type Agent struct {
	Host *lab.Host
	// Bin is the directory with bfd-agent and bfdctl, and Dir the agent's own.
	Bin, Dir string
	Flags    []string
	Env      []string
	*lab.Process
}

// Socket returns the path of the agent's socket.
func (a *Agent) Socket() string { return filepath.Join(a.Dir, "agent.sock") }

// Configure writes the configuration file.
func (a *Agent) Configure(yaml string) error {
	return os.WriteFile(filepath.Join(a.Dir, "config.yaml"), []byte(yaml), 0o600)
}

// Command returns the agent's command, with more flags.
func (a *Agent) Command(flags ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(a.Bin, "bfd-agent"), "--config", filepath.Join(a.Dir, "config.yaml"),
		"--state-dir", filepath.Join(a.Dir, "state"), "--socket", a.Socket())
	cmd.Args = append(append(cmd.Args, a.Flags...), flags...)
	cmd.Env = append(os.Environ(), a.Env...)
	return cmd
}

// Start starts the agent, and waits until it answers.
func (a *Agent) Start() (err error) {
	a.Process, err = a.Host.Start(a.Command())
	if err != nil {
		return err
	}
	return await(a.Process, func() error {
		_, err := a.Sessions("no such name")
		return err
	})
}

// await repeats try until it succeeds, or the process ends.
func await(p *lab.Process, try func() error) error {
	for deadline := time.Now().Add(startTimeout); ; {
		err := try()
		if err == nil {
			return nil
		}
		select {
		case <-p.Exited():
		case <-time.After(10 * time.Millisecond):
			if time.Now().Before(deadline) {
				continue
			}
		}
		return fmt.Errorf("it did not start: %w; it said:\n%s", err, p.Output())
	}
}

// Stop signals the agent, and waits for its end.
func (a *Agent) Stop(signal syscall.Signal) error {
	if err := a.Signal(signal); err != nil {
		return err
	}
	if err := a.Wait(); signal != syscall.SIGKILL {
		return err
	}
	return nil
}

// Sessions lists the sessions with a peer or of a name, or all if that is empty.
func (a *Agent) Sessions(peer string) ([]*api.Session, error) {
	c, err := client.New(a.Socket())
	if err != nil {
		return nil, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	return c.Sessions(ctx, &api.Selector{Peer: peer})
}

// Ctl returns a bfdctl command for this agent.
func (a *Agent) Ctl(args ...string) *exec.Cmd {
	return exec.Command(filepath.Join(a.Bin, "bfdctl"), append([]string{"--socket", a.Socket()}, args...)...)
}
