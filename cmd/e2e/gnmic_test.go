package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// shellCommands returns the commands in a page's sh blocks.
func (r *rig) shellCommands(page string) (commands []string) {
	text, err := os.ReadFile(page)
	r.must(err)
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)\n```").FindAllStringSubmatch(string(text), -1) {
		commands = append(commands, strings.Split(strings.ReplaceAll(block[1], "\\\n", ""), "\n")...)
	}
	return commands
}

func TestEveryCommandOfTheGNMIPageWithGnmic(t *testing.T) {
	if _, err := exec.LookPath("gnmic"); err != nil {
		labtest.SkipEvenInCI(t, "this test needs gnmic")
	}
	r := newRig(t, "software")
	hash, err := bcrypt.GenerateFromPassword([]byte("touch"), bcrypt.MinCost)
	r.must(err)
	a, _ := r.pair("gnmi: {anonymous: read-only, users: [{name: admin, role: read-write, password-hash: '" +
		string(hash) + "'}]}")
	here := strings.NewReplacer("/var/lib/bfd-agent", a.Dir+"/state", "/run/bfd-agent/agent.sock", a.Socket(),
		"bfdctl", a.Ctl().String())
	// What a command has to print, by the first of these words that it has.
	outputs := [][2]string{
		{"capabilities", "openconfig-bfd"},
		{"/bfd/agent/state", "version"},
		{"--update", `"UPDATE"`},
		{"--delete", `"DELETE"`},
		{"reload", "reloaded"},
		{"", "UP"},
	}
	alias := ""
	for _, command := range r.shellCommands("../../docs/gnmi.md") {
		if definition, ok := strings.CutPrefix(command, "alias g="); ok {
			alias = strings.Trim(definition, "'")
			continue
		}
		if arguments, ok := strings.CutPrefix(command, "g "); ok {
			command = "exec " + alias + " " + arguments
		}
		t.Log(command)
		shell := exec.Command("sh", "-c", here.Replace(command))
		shell.Env = append(os.Environ(), "HOME="+a.Dir, "XDG_CONFIG_HOME="+a.Dir)
		if strings.Contains(command, "-u admin") {
			shell.Env = append(shell.Env, "GNMIC_PASSWORD=touch")
		}
		p := r.start(r.near, shell)
		if !strings.Contains(command, "--stream-mode") {
			r.must(p.Wait())
		}
		for _, output := range outputs {
			if strings.Contains(command, output[0]) {
				r.awaitOutput(p, output[1])
				break
			}
		}
	}
	if tx := a.session(far4).GetConfigured().GetTx().AsDuration(); tx.Milliseconds() != 50 {
		t.Errorf("after the page's Set the interval is %v", tx)
	}
}
