package speaker

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// BIRD is a running bird.
type BIRD struct {
	*lab.Process
	client, socket string
}

// StartBIRD starts bird with the body of a "protocol bfd", and any other protocols.
func StartBIRD(host *lab.Host, dir, bfd string, others ...string) (*BIRD, error) {
	return StartBIRDAt("bird", host, dir, bfd, others...)
}

// StartBIRDAt is StartBIRD for another program than the installed one. Its birdc is beside it.
func StartBIRDAt(program string, host *lab.Host, dir, bfd string, others ...string) (*BIRD, error) {
	b := &BIRD{client: program + "c", socket: filepath.Join(dir, "bird.ctl")}
	file := filepath.Join(dir, "bird.conf")
	config := "log stderr all;\nrouter id 192.0.2.255;\nprotocol device {}\nprotocol bfd {\n" + bfd + "\n}\n"
	err := os.WriteFile(file, []byte(config+strings.Join(others, "\n")), 0o600)
	if err == nil {
		b.Process, err = host.Start(exec.Command(program, "-f", "-c", file, "-s", b.socket))
	}
	if err != nil {
		return nil, err
	}
	return b, await(b.Process, func() error {
		_, err := b.States()
		return err
	})
}

// Sessions returns its table of sessions.
func (b *BIRD) Sessions() (string, error) {
	out, err := exec.Command(b.client, "-s", b.socket, "show", "bfd", "sessions").Output()
	return string(out), err
}

// States returns each peer's state, in lower case.
func (b *BIRD) States() (map[string]string, error) {
	out, err := b.Sessions()
	states := map[string]string{}
	for line := range strings.Lines(out) {
		if f := strings.Fields(line); len(f) == 6 && strings.ContainsAny(f[0], ".:") {
			states[f[0]] = strings.ToLower(f[2])
		}
	}
	return states, err
}
