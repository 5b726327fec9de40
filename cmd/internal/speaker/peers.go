package speaker

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// BIRD is a running bird.
type BIRD struct {
	*lab.Process
	socket string
}

// StartBIRD starts bird with the body of a "protocol bfd".
func StartBIRD(host *lab.Host, dir, bfd string) (*BIRD, error) {
	b := &BIRD{socket: filepath.Join(dir, "bird.ctl")}
	file := filepath.Join(dir, "bird.conf")
	err := os.WriteFile(file,
		[]byte("log stderr all;\nrouter id 192.0.2.255;\nprotocol device {}\nprotocol bfd {\n"+bfd+"\n}\n"), 0o600)
	if err == nil {
		b.Process, err = host.Start(exec.Command("bird", "-f", "-c", file, "-s", b.socket))
	}
	if err != nil {
		return nil, err
	}
	return b, await(b.Process, func() error {
		_, err := b.States()
		return err
	})
}

// States returns each peer's state, in lower case.
func (b *BIRD) States() (map[string]string, error) {
	out, err := exec.Command("birdc", "-s", b.socket, "show", "bfd", "sessions").Output()
	states := map[string]string{}
	for line := range strings.Lines(string(out)) {
		if f := strings.Fields(line); len(f) == 6 && strings.ContainsAny(f[0], ".:") {
			states[f[0]] = strings.ToLower(f[2])
		}
	}
	return states, err
}

// FRR is a set of FRR's daemons on one host.
type FRR struct {
	Host *lab.Host
	Dir  string
}

// Start starts one daemon, and waits until it answers. Start zebra first.
func (f FRR) Start(daemon, config string, flags ...string) (*lab.Process, error) {
	account, err := frrAccount()
	if err != nil {
		return nil, err
	}
	file := filepath.Join(f.Dir, daemon+".conf")
	uid := int(account.Uid)
	err = errors.Join(os.WriteFile(file, []byte(config), 0o600), os.Chown(file, uid, -1), os.Chown(f.Dir, uid, -1))
	if err != nil {
		return nil, err
	}
	if daemon == "bfdd" {
		flags = append(flags, "--bfdctl", filepath.Join(f.Dir, "bfdd.sock"))
	}
	cmd := exec.Command(daemon, append(flags, "--vty_port", "0", "--vty_socket", f.Dir, "--log", "stdout",
		"--config_file", file, "--pid_file", filepath.Join(f.Dir, daemon+".pid"),
		"--socket", filepath.Join(f.Dir, "zserv.api"))...)
	// A daemon that changed its user itself would no longer die with this process.
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Credential: account,
		AmbientCaps: []uintptr{
			unix.CAP_NET_ADMIN, unix.CAP_NET_RAW, unix.CAP_NET_BIND_SERVICE, unix.CAP_SYS_ADMIN, unix.CAP_CHOWN,
		},
	}
	if daemon == "ospfd" {
		cmd.SysProcAttr = nil // it insists on starting as root
	}
	p, err := f.Host.Start(cmd)
	if err != nil {
		return nil, err
	}
	return p, await(p, func() error {
		_, err := f.Ask(daemon, "show version")
		return err
	})
}

func frrAccount() (*syscall.Credential, error) {
	account, err := user.Lookup("frr")
	if err != nil {
		return nil, err
	}
	groups, err := account.GroupIds()
	ids := make([]uint32, 2+len(groups))
	for i, text := range append([]string{account.Uid, account.Gid}, groups...) {
		if _, scanErr := fmt.Sscan(text, &ids[i]); scanErr != nil {
			return nil, scanErr
		}
	}
	return &syscall.Credential{Uid: ids[0], Gid: ids[1], Groups: ids[2:]}, err
}

// Ask runs commands in a daemon's shell.
func (f FRR) Ask(daemon string, commands ...string) (string, error) {
	cmd := exec.Command("vtysh", "--vty_socket", f.Dir, "--config_dir", f.Dir, "-d", daemon)
	for _, command := range commands {
		cmd.Args = append(cmd.Args, "-c", command)
	}
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("ask %s: %w: %s", daemon, err, out)
	}
	return string(out), nil
}

// States returns the state of each of bfdd's peers, in lower case.
func (f FRR) States() (map[string]string, error) {
	out, err := f.Ask("bfdd", "show bfd peers json")
	var peers []struct {
		Peer   string `json:"peer"`
		Status string `json:"status"`
	}
	if err == nil {
		err = json.Unmarshal([]byte(out), &peers)
	}
	states := map[string]string{}
	for _, p := range peers {
		states[p.Peer] = p.Status
	}
	return states, err
}
