package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// This file follows a guide as a reader would. A YAML block that starts with the name of the file and a
// machine is written, or added, there. A line of a console block that starts with a machine's prompt is
// run, and has to print the lines that follow it, in which a line of three dots stands for anything.

var (
	guideBlock  = regexp.MustCompile("(?s)```(yaml|console)\n(.*?)```")
	guideFile   = regexp.MustCompile(`^# (Add to )?/etc/bfd-agent/config.yaml on (\w+)\n`)
	guidePrompt = regexp.MustCompile(`(?m)^(\w+)[#$] (.*)\n`)
	ellipsis    = regexp.MustCompile(`(?m)^\.\.\.$`)
	// What differs from run to run: times, versions, discriminators, the load, and the HAL, which depends on root.
	variableOutput = regexp.MustCompile(`\d{4}-\d\d-\d\d [\d:.]+|\b(\d+m)?[\d.]+m?s\b|\b(ebpf|software)\b|` +
		`bfd-agent (0\.1\.\d+|unknown)|discriminator=\d+|(?m)^\d{4,} |load \d+%`)
	// A command that only looks may have to wait for what it is to show.
	onlyLooks = regexp.MustCompile(`\b(show|status|history|get|hget)\b`)
)

// A guide is the machines on which one page is followed.
type guide struct {
	*rig
	machines map[string]daemon
	// standIns do the work of commands that the lab lacks, such as systemctl's.
	standIns map[string]func()
	// shell, unless nil, runs a command in place of the machine's own shell.
	shell func(command string) (string, error)
	alias *strings.Replacer
}

func (g *guide) follow(page string) {
	g.Helper()
	text, err := os.ReadFile("../../docs/guides/" + page)
	g.must(err)
	g.alias = strings.NewReplacer()
	commands := 0
	for _, block := range guideBlock.FindAllStringSubmatch(string(text), -1) {
		if file := guideFile.FindStringSubmatch(block[2]); file != nil {
			g.edit(g.machines[file[2]], block[2], file[1] != "")
		}
		outputs := guidePrompt.Split(block[2], -1)[1:]
		for i, prompt := range guidePrompt.FindAllStringSubmatch(block[2], -1) {
			g.step(g.machines[prompt[1]], prompt[2], outputs[i])
			commands++
		}
	}
	if commands == 0 {
		g.Errorf("%s has no commands", page)
	}
}

func (g *guide) edit(on daemon, text string, adds bool) {
	g.Helper()
	if adds {
		old, err := os.ReadFile(on.Dir + "/config.yaml")
		g.must(err)
		text = string(old) + text
	}
	g.must(on.Configure(text))
}

func (g *guide) step(on daemon, command, want string) {
	g.Helper()
	var got string
	defer func() { g.Logf("%s\n%s", command, got) }()
	definition, isAlias := strings.CutPrefix(command, "alias g=")
	inBackground, isBackground := strings.CutSuffix(command, " &")
	prints := func(out string, err error) bool {
		got = out
		return err == nil && isOutput(got, want)
	}
	switch {
	case g.standIns[command] != nil:
		g.standIns[command]()
	case isAlias:
		g.alias = strings.NewReplacer("^g ", "exec "+strings.Trim(definition, "'")+" ")
	case isBackground:
		g.launch(on, "exec "+inBackground)
	case strings.Contains(command, " subscribe "):
		p := g.launch(on, command)
		g.eventually(command+" to print:\n"+want, func() bool { return prints(p.Output(), nil) })
	case onlyLooks.MatchString(command):
		g.eventually(command+" to print:\n"+want, func() bool { return prints(g.try(on, command)) })
	case !prints(g.try(on, command)):
		g.Fatalf("%s has to succeed, and print:\n%s", command, want)
	}
}

// launch starts a command in the agent's directory, with that agent's files in place of the usual ones.
func (g *guide) launch(on daemon, command string) *lab.Process {
	g.Helper()
	here := strings.NewReplacer("/var/lib/bfd-agent", on.Dir+"/state", "/run/bfd-agent/agent.sock", on.Socket(),
		"/etc/default/bfd-agent", on.Dir+"/default", "bfdctl", on.Ctl().String(),
		"bfd-agent linecard", on.Bin+"/bfd-agent linecard --state-dir "+on.Dir+"/card")
	command = strings.TrimPrefix(g.alias.Replace("^"+command), "^")
	shell := exec.Command("sh", "-c", here.Replace(command))
	shell.Dir = on.Dir
	shell.Env = append(os.Environ(), "HOME="+on.Dir, "XDG_CONFIG_HOME="+on.Dir)
	shell.Env = append(shell.Env, on.Env...)
	if strings.Contains(command, "-u admin") {
		shell.Env = append(shell.Env, "GNMIC_PASSWORD=touch")
	}
	return g.start(on.Host, shell)
}

func (g *guide) try(on daemon, command string) (string, error) {
	g.Helper()
	time.Sleep(50 * time.Millisecond) // a shell and its program take time from the other tests
	if g.shell != nil {
		return g.shell(command)
	}
	p := g.launch(on, command)
	err := p.Wait()
	return p.Output(), err
}

// isOutput compares outputs without their variable parts, and without the widths of their columns.
func isOutput(got, want string) bool {
	stable := func(output string) string {
		return strings.Join(strings.Fields(variableOutput.ReplaceAllString(output, "* ")), " ")
	}
	var parts []string
	for _, part := range ellipsis.Split(want, -1) {
		parts = append(parts, regexp.QuoteMeta(stable(part)))
	}
	return regexp.MustCompile("^" + strings.Join(parts, ".*") + "$").MatchString(stable(got))
}

// unitFlags returns what the guide has put into /etc/default/bfd-agent.
func (a daemon) unitFlags() []string {
	a.r.Helper()
	out, err := exec.Command("sh", "-ec", `. "$0"; echo $FLAGS`, a.Dir+"/default").Output()
	a.r.must(err)
	return strings.Fields(string(out))
}
