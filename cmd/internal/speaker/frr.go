package speaker

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// FRR is a set of FRR's daemons on one host.
type FRR struct {
	Host *lab.Host
	Dir  string
	// Unpacked is a release as .ci/unpack frr 10.3 trixie leaves it, or empty for the one that is installed.
	Unpacked string
}

// Socket returns the path of zebra's socket.
func (f FRR) Socket() string { return filepath.Join(f.Dir, "zserv.api") }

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
	if daemon == "bfdd" && f.Unpacked == "" {
		flags = append(flags, "--bfdctl", filepath.Join(f.Dir, "bfdd.sock"))
	}
	flags = append(flags, "--vty_port", "0", "--vty_socket", f.Dir, "--log", "stdout",
		"--pid_file", filepath.Join(f.Dir, daemon+".pid"), "--socket", f.Socket())
	cmd := installedCommand(account, daemon, append(flags, "--config_file", file))
	if f.Unpacked != "" {
		if config != "" {
			flags = append(flags, "--config_file", file) // some daemons of FRR 10 take none
		}
		cmd = f.unpackedCommand(daemon, flags)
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

// startsAsRoot reports whether a daemon insists on that.
func startsAsRoot(daemon string) bool { return daemon == "ospfd" || daemon == "ospf6d" }

// installedCommand runs a daemon as FRR's user, since one that changed its user itself would
// no longer die with this process.
func installedCommand(account *syscall.Credential, daemon string, flags []string) *exec.Cmd {
	cmd := exec.Command(daemon, flags...)
	if startsAsRoot(daemon) {
		return cmd
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Credential: account,
		AmbientCaps: []uintptr{
			unix.CAP_NET_ADMIN, unix.CAP_NET_RAW, unix.CAP_NET_BIND_SERVICE, unix.CAP_SYS_ADMIN, unix.CAP_CHOWN,
		},
	}
	return cmd
}

// unpackedCommand does the same in a mount namespace. FRR 10 has sockets and files whose
// places no flag sets, and its user may be unable to reach the release where that lies.
func (f FRR) unpackedCommand(daemon string, flags []string) *exec.Cmd {
	const script = `set -e
		mount -t tmpfs run /run
		mkdir /run/frr /run/release
		mount --bind "$1" /run/frr
		mount --bind "$2" /run/release
		mount --bind /run/release/root/usr/share /usr/share
		mount -t tmpfs lib /var/lib
		install -d -o frr /var/lib/frr
		shift 2
		exec "$@"`
	cmd := exec.Command("sh", "-c", script, "sh", f.Dir, f.Unpacked)
	if !startsAsRoot(daemon) {
		const caps = "+net_admin,+net_raw,+net_bind_service,+sys_admin,+chown,+ipc_lock,+dac_override"
		cmd.Args = append(cmd.Args, "setpriv", "--reuid", "frr", "--regid", "frr", "--init-groups",
			"--inh-caps", caps, "--ambient-caps", caps, "--pdeathsig", "KILL")
	}
	cmd.Args = append(cmd.Args, "/run/release/bin/"+daemon)
	cmd.Args = append(cmd.Args, flags...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	return cmd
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

// Programs returns the directories of vtysh and of FRR's scripts.
func (f FRR) Programs() (bin, scripts string) {
	if f.Unpacked == "" {
		return "/usr/bin", "/usr/lib/frr"
	}
	return filepath.Join(f.Unpacked, "bin"), filepath.Join(f.Unpacked, "root/usr/lib/frr")
}

// Vtysh returns a command that runs FRR's shell.
func (f FRR) Vtysh(args ...string) *exec.Cmd {
	bin, _ := f.Programs()
	cmd := exec.Command(filepath.Join(bin, "vtysh"), "--vty_socket", f.Dir, "--config_dir", f.Dir)
	cmd.Args = append(cmd.Args, args...)
	return cmd
}

// Ask runs commands in a daemon's shell.
func (f FRR) Ask(daemon string, commands ...string) (string, error) {
	cmd := f.Vtysh("-d", daemon)
	for _, command := range commands {
		cmd.Args = append(cmd.Args, "-c", command)
	}
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("ask %s: %w: %s", daemon, err, out)
	}
	return string(out), nil
}

// Peek asks a daemon for one report without vtysh, which takes long to start.
func (f FRR) Peek(daemon, command string) (string, error) {
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", filepath.Join(f.Dir, daemon+".vty"))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	reader := bufio.NewReader(conn)
	var reply string
	for _, line := range []string{"enable", command} {
		_, writeErr := conn.Write(append([]byte(line), 0))
		reply, err = reader.ReadString(0)
		_, endErr := reader.Discard(3)
		if err = errors.Join(writeErr, err, endErr); err != nil {
			return "", fmt.Errorf("ask %s: %w", daemon, err)
		}
	}
	return strings.TrimSuffix(reply, "\x00"), nil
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
