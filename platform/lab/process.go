package lab

import (
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// maxOutput is how much of a process's latest output is kept.
const maxOutput = 8 << 20

// A Process is a program running on a Host.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error

	mu     sync.Mutex
	output []byte
}

// Start starts cmd on the host. Output that cmd does not redirect is kept.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = (*recorder)(p)
	}
	if cmd.Stderr == nil {
		cmd.Stderr = (*recorder)(p)
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true
	cmd.WaitDelay = time.Second
	if err := h.Do(cmd.Start); err != nil {
		return nil, err
	}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.processes = append(h.processes, p)
	return p, nil
}

type recorder Process

func (r *recorder) Write(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.output = append(r.output, b...)
	if len(r.output) > 2*maxOutput {
		r.output = append(r.output[:0], r.output[len(r.output)-maxOutput:]...)
	}
	return len(b), nil
}

// Output returns what the process has written.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.output)
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal signals the process.
func (p *Process) Signal(signal syscall.Signal) error { return p.cmd.Process.Signal(signal) }

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Wait waits for the process to end, and returns an error unless its status is 0.
func (p *Process) Wait() error {
	<-p.exited
	return p.err
}

// Kill ends the process and its group, and waits for that.
func (p *Process) Kill() {
	select {
	case <-p.exited:
	default:
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may just have ended
		<-p.exited
	}
}
