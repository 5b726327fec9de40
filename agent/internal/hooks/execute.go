package hooks

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// maxOutput is how many bytes of a failed command's output go into the log.
const maxOutput = 512

// execute runs a hook's command once, and waits for its end.
func execute(ctx context.Context, hook *config.Hook, c change) error {
	ctx, cancel := context.WithTimeout(ctx, hook.Timeout)
	defer cancel()
	var output head
	cmd := exec.CommandContext(ctx, hook.Command[0], hook.Command[1:]...)
	cmd.Env = c.environment()
	cmd.Stdout = &output
	cmd.Stderr = &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.WaitDelay = 100 * time.Millisecond
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		return err
	}
	_ = syscall.Setpriority(syscall.PRIO_PGRP, cmd.Process.Pid, 0) // it inherited the agent's; it may be gone by now
	err := cmd.Wait()
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("it was killed after its timeout of %v", hook.Timeout)
	}
	return fmt.Errorf("%w: %s", err, strings.TrimSpace(string(output)))
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(b []byte) (int, error) {
	*h = append(*h, b[:min(len(b), maxOutput-len(*h))]...)
	return len(b), nil
}

func (c change) environment() []string {
	s := c.session
	var peer, local, diagnostic string
	if !s.Path.Peer.IsUnspecified() {
		peer = s.Path.Peer.String()
	}
	if s.Path.Local.IsValid() {
		local = s.Path.Local.String()
	}
	if !s.Opaque {
		diagnostic = s.Diag.String()
	}
	return []string{
		"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
		"BFD_STATE=" + c.to.String(),
		"BFD_PREVIOUS_STATE=" + c.from.String(),
		"BFD_REASON=" + c.reason,
		"BFD_TIME=" + c.at.UTC().Format(time.RFC3339Nano),
		"BFD_DIAGNOSTIC=" + diagnostic,
		"BFD_SESSION=" + s.Name,
		"BFD_PEER=" + peer,
		"BFD_LOCAL=" + local,
		"BFD_INTERFACE=" + s.Path.Interface,
		"BFD_MEMBER=" + s.Path.Member,
		"BFD_DEVICE=" + s.HostPath().Link(),
		"BFD_VRF=" + s.Path.VRF,
		"BFD_MULTIHOP=" + strconv.FormatBool(s.Path.Multihop),
		"BFD_LOCAL_DISCRIMINATOR=" + strconv.FormatUint(uint64(s.LocalDiscr), 10),
	}
}
