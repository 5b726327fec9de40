package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

const (
	demoConfig = "defaults: {tx: 50ms, rx: 50ms, multiplier: 3}\n" +
		"sessions:\n  - {peer: 192.0.2.%d, interface: eth0}\n"
	demoDetection = 150 * time.Millisecond
	absence       = 2 * time.Second
)

type demo struct {
	a, b  *speaker.Agent
	cable *lab.Cable
	pause bool // wait while the user tries gnmic
}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "demo", Short: "Show two agents through a cut, a freeze and a restart", Args: cobra.NoArgs,
	}
	pause := cmd.Flags().Bool("pause", false, "wait for Enter while the agents can be read with gnmic")
	cmd.RunE = func(*cobra.Command, []string) error {
		return isolated(func(bin, dir string) error { return runDemo(bin, dir, *pause) })
	}
	return cmd
}

func runDemo(bin, dir string, pause bool) error {
	d := &demo{pause: pause}
	for _, agent := range []**speaker.Agent{&d.a, &d.b} {
		host, err := lab.NewHost()
		if err != nil {
			return err
		}
		defer host.Close()
		*agent = &speaker.Agent{Host: host, Bin: bin}
		(*agent).Dir, err = os.MkdirTemp(dir, "")
		if err != nil {
			return err
		}
	}
	var err error
	d.cable, err = lab.NewCable(d.a.Host, "eth0", d.b.Host, "eth0")
	if err != nil {
		return err
	}
	defer d.cable.Close()
	return play([]step{
		{"Two agents, A and B, start in namespaces of their own and shake hands", d.start},
		{"A's session table: bfdctl show sessions", func() error { return show(d.a, "show", "sessions") }},
		{"A gNMI Get from A, over TLS", d.get},
		{"The link is cut, and both ends keep their carrier", d.cut},
		{"The link is mended", d.mend},
		{"A is frozen with SIGSTOP", d.freeze},
		{"A is killed with SIGKILL, and started again", d.restart},
		{"A gets SIGTERM, and says so", d.stop},
	})
}

func await(a *speaker.Agent, what string, matches func(*api.Session) bool) (*api.Session, error) {
	for deadline := time.Now().Add(8 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		all, err := a.Sessions("")
		if err != nil {
			return nil, err
		}
		if len(all) == 1 && matches(all[0]) {
			return all[0], nil
		}
	}
	return nil, fmt.Errorf("the session did not become %s; the agent said:\n%s", what, a.Output())
}

func steady(s *api.Session) bool {
	return s.GetState() == api.State_STATE_UP && s.GetProtocol().GetDetectionTime().AsDuration() == demoDetection &&
		s.GetCounters().GetLongestSilence().AsDuration() > 0
}

// bothUp returns A's session once both ends run at their fast timers.
func (d *demo) bothUp() (*api.Session, error) {
	if _, err := await(d.b, "Up", steady); err != nil {
		return nil, err
	}
	return await(d.a, "Up", steady)
}

func (d *demo) start() error {
	for i, agent := range []*speaker.Agent{d.a, d.b} {
		if !lab.Privileged() {
			agent.Flags = []string{"--hal", "software"}
		}
		err := errors.Join(agent.Host.AddAddresses("eth0", fmt.Sprintf("192.0.2.%d/24", 1+i)),
			agent.Configure(fmt.Sprintf(demoConfig, 2-i)))
		if err := errors.Join(err, agent.Start()); err != nil {
			return err
		}
	}
	_, err := d.bothUp()
	for i, agent := range []*speaker.Agent{d.a, d.b} {
		for line := range strings.Lines(agent.Output()) {
			_, message, _ := strings.Cut(line, "msg=")
			if strings.HasPrefix(message, `"session`) || strings.HasPrefix(message, `"timers`) {
				say("AB"[i:i+1] + ": " + message)
			}
		}
	}
	return err
}

func (d *demo) get() error {
	trust, err := credentials.NewClientTLSFromFile(filepath.Join(d.a.Dir, "state", "gnmi.crt"), "localhost")
	if err != nil {
		return err
	}
	conn, err := grpc.NewClient("passthrough:///127.0.0.1:9339", grpc.WithTransportCredentials(trust),
		grpc.WithContextDialer(func(ctx context.Context, address string) (conn net.Conn, err error) {
			err = d.a.Host.Do(func() error {
				conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
				return err
			})
			return conn, err
		}))
	if err != nil {
		return err
	}
	defer conn.Close()
	request := &gpb.GetRequest{Encoding: gpb.Encoding_JSON_IETF}
	for _, leaf := range []string{"session-state", "remote-address", "received-packets"} {
		request.Path = append(request.Path, &gpb.Path{
			Elem: []*gpb.PathElem{
				{Name: "bfd"}, {Name: "interfaces"}, {Name: "interface"}, {Name: "peers"}, {Name: "..."}, {Name: leaf},
			},
		})
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	reply, err := gpb.NewGNMIClient(conn).Get(ctx, request)
	for _, notification := range reply.GetNotification() {
		for _, update := range notification.GetUpdate() {
			path := ""
			for _, elem := range update.GetPath().GetElem() {
				path += "/" + elem.GetName()
				for key, value := range elem.GetKey() {
					path += "[" + key + "=" + value + "]"
				}
			}
			say(path + " = " + string(update.GetVal().GetJsonIetfVal()))
		}
	}
	if err != nil {
		return err
	}
	return d.gnmic()
}

// gnmic prints the commands that read each agent, and runs A's if gnmic is installed.
func (d *demo) gnmic() error {
	say("\nWhile the agents run, gnmic reads them like this. bin/bfd-lab demo --pause waits here for that.")
	for i, agent := range []*speaker.Agent{d.a, d.b} {
		say(fmt.Sprintf("%c: gnmic %s", 'A'+i, strings.Join(gnmicArguments(agent), " ")))
	}
	if program, err := exec.LookPath("gnmic"); err == nil {
		out, err := exec.Command(program, gnmicArguments(d.a)...).CombinedOutput() //nolint:noctx // it times out
		say(string(out))
		if err != nil {
			return err
		}
	}
	if d.pause {
		say("Press Enter to go on.")
		_, _ = bufio.NewReader(os.Stdin).ReadString('\n') // the end of the input will do too
	}
	return nil
}

// gnmicArguments use the agent's Unix socket, which can be reached from outside its namespace.
func gnmicArguments(a *speaker.Agent) []string {
	return []string{
		"-a", "unix://" + a.Socket(), "--insecure", "--format", "flat", "get", "--path", "/bfd/.../session-state",
	}
}

func (d *demo) cut() error {
	cut := time.Now()
	if err := d.cable.Cut(); err != nil {
		return err
	}
	for i, agent := range []*speaker.Agent{d.a, d.b} {
		s, err := await(agent, "Down", func(s *api.Session) bool { return s.GetState() == api.State_STATE_DOWN })
		if err != nil {
			return err
		}
		down := s.GetSince().AsTime()
		say(fmt.Sprintf(
			"%c is Down %.1f ms after the cut, and %.1f ms after the last packet. The detection time is %v.",
			'A'+i, down.Sub(cut).Seconds()*1000, down.Sub(s.GetCounters().GetLastReceived().AsTime()).Seconds()*1000,
			demoDetection))
	}
	return nil
}

func (d *demo) mend() error {
	mended := time.Now()
	if err := d.cable.Mend(); err != nil {
		return err
	}
	s, err := d.bothUp()
	if err == nil {
		say(fmt.Sprintf("Up again after %d ms. A session that is Down sends once a second.",
			s.GetSince().AsTime().Sub(mended).Milliseconds()))
	}
	return err
}

// checkAbsenceUnnoticed checks that neither end changes state while A is away.
func (d *demo) checkAbsenceUnnoticed(leave, comeBack func() error) error {
	if !lab.Privileged() {
		say("Skipped: timers in the kernel need root. Try sudo bin/bfd-lab demo.")
		return nil
	}
	ours, err := d.bothUp()
	theirs, errB := await(d.b, "Up", steady)
	if err := errors.Join(err, errB, leave()); err != nil {
		return err
	}
	time.Sleep(absence)
	if err := comeBack(); err != nil {
		return err
	}
	oursNow, err := d.bothUp()
	theirsNow, errB := await(d.b, "Up", steady)
	if err := errors.Join(err, errB); err != nil {
		return err
	}
	if !oursNow.GetSince().AsTime().Equal(ours.GetSince().AsTime()) || theirsNow.GetUps() != theirs.GetUps() {
		return errors.New("the session flapped")
	}
	say(fmt.Sprintf(
		"A was away for %v. Its kernel sent B %d packets, and both ends stayed Up, with the same discriminator %d.",
		absence, theirsNow.GetCounters().GetReceived()-theirs.GetCounters().GetReceived(),
		oursNow.GetLocalDiscriminator()))
	return nil
}

func (d *demo) freeze() error {
	return d.checkAbsenceUnnoticed(
		func() error { return d.a.Signal(syscall.SIGSTOP) },
		func() error { return d.a.Signal(syscall.SIGCONT) })
}

func (d *demo) restart() error {
	return d.checkAbsenceUnnoticed(func() error { return d.a.Stop(syscall.SIGKILL) }, d.a.Start)
}

func (d *demo) stop() error {
	if err := d.a.Stop(syscall.SIGTERM); err != nil {
		return err
	}
	s, err := await(d.b, "shut down", func(s *api.Session) bool {
		return s.GetVerdict() == api.Verdict_VERDICT_SHUT_DOWN
	})
	if err != nil {
		return err
	}
	say("B: " + s.GetExplanation())
	return d.b.Stop(syscall.SIGTERM)
}
