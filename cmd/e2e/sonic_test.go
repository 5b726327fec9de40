package e2e

import (
	"fmt"
	"log/slog"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/hal/haltest"
	sonichal "github.com/bfd-agent/bfd-agent/hal/sonic"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// A sonic is a switch: a real Redis, a simulated orchagent and our agent. BIRD is
// its peer. The ASIC has the cable, and the agent's host a copy of its interface,
// as a switch's kernel has.
type sonic struct {
	*rig
	a, asic   daemon
	beyond    *lab.Host // gets what the agent's host sends by that copy
	redis     *lab.Process
	orchagent *orchagent
}

func newSONiC(t *testing.T, config string) *sonic {
	s := newSwitch(t, config)
	s.a.start()
	return s
}

// newSwitch returns a switch whose agent has not started.
func newSwitch(t *testing.T, config string) *sonic {
	s := &sonic{rig: newRig(t, "software")}
	labtest.NeedPrograms(t, "redis-server")
	s.asic = s.agent("")
	s.near = labtest.Host(t)
	s.beyond = labtest.Host(t)
	s.must(lab.Join(s.near, "eth0", s.beyond, "eth0"), s.near.AddAddresses("eth0", near4+"/24", near6+"/64"))
	s.run(s.near, "ip neigh add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0")
	s.a = s.prepare(s.near, "sonic", timers+config)
	s.startRedis()
	s.startOrchagent()
	return s
}

func (s *sonic) redisSocket() string { return s.a.Dir + "/redis.sock" }

func (s *sonic) startRedis() {
	s.redis = s.start(s.near, exec.Command("redis-server", "--bind", "127.0.0.1", "--unixsocket", s.redisSocket(),
		"--save", "", "--dir", s.a.Dir, "--notify-keyspace-events", "AKE"))
	s.awaitOutput(s.redis, "Ready to accept")
}

func (s *sonic) database(n int) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", DB: n, Dialer: s.dial, Protocol: 2, MaxRetries: -1})
	s.Cleanup(func() { _ = c.Close() })
	return c
}

func (s *sonic) awaitASIC(text string, present bool) {
	s.Helper()
	s.eventually("the ASIC, for "+text, func() bool { return strings.Contains(s.orchagent.holds(), text) == present })
}

// produce sets a key as another program does. With a tx of 100 its values are the same as ours.
func (s *sonic) produce(key, tx string) {
	s.Helper()
	ctx := s.Context()
	_, err := s.database(0).TxPipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.SAdd(ctx, "BFD_SESSION_TABLE_KEY_SET", key)
		pipe.HSet(ctx, "_BFD_SESSION_TABLE:"+key, "local_addr", near4,
			"tx_interval", tx, "rx_interval", 100, "multiplier", 6, "multihop", "false", "type", "async_active")
		pipe.Publish(ctx, "BFD_SESSION_TABLE_CHANNEL@0", "G")
		return nil
	})
	s.must(err)
}

func TestSONiCRunsSessions(t *testing.T) {
	const sessions = "sessions: [{peer: 192.0.2.2, interface: eth0}, {peer: '2001:db8::2', role: passive}]\n" + aRoute
	s := newSwitch(t, sessions)
	s.orchagent.set(&s.orchagent.routedOnly, true)
	s.a.start()
	bird := s.bird(s.far,
		`interface "*" {`+birdTimers+`}; neighbor 192.0.2.1 dev "eth0"; neighbor 2001:db8::1 dev "eth0";`)
	s.a.await("", up)
	s.awaitStates(bird, 2, "up")
	s.awaitRoute("203.0.113.0/24", far4)
	s.contains(s.orchagent.holds(),
		"default:default:192.0.2.2:map[local_addr:192.0.2.1 "+
			"multihop:false multiplier:6 rx_interval:100",
		"default:default:2001:db8::2:map[local_addr:2001:db8::1", "type:async_passive")
	s.contains(s.a.ctl("show", "session", far4, "--json"),
		`"hal": "sonic"`, `"remote_discriminator": null`, `"detection_time_us": null`, `"counters": null`)
	ours := s.a.session(far4)
	its := s.asic.steady(far4)
	if ours.GetLocalDiscriminator() != its.GetLocalDiscriminator() {
		t.Errorf("the agent shows %v for %v", ours, its)
	}

	s.a.stop(syscall.SIGKILL)
	s.a.start().await("", up)
	s.asic.steady("")
	s.asic.outlast()
	s.asic.neverFlapped("")

	s.must(s.cable.Cut())
	s.a.awaitThat("", "failed", func(s *api.Session) bool { return s.GetFailures() == 1 })
	s.awaitRoute("203.0.113.0/24")
	s.must(s.cable.Mend())
	s.a.await("", up)

	// A client that names the interface joins, and the ASIC keeps its session.
	held := s.orchagent.holds()
	s.awaitOutput(s.start(s.near, s.a.Ctl("request", far6, "--interface", "eth0")), "usable")
	s.asic.outlast()
	if now := s.orchagent.holds(); now != held {
		t.Errorf("the ASIC held %s, and holds %s", held, now)
	}

	s.run(s.near, "ip addr add fe80::1/64 dev eth0 nodad", "ip neigh add fe80::2 lladdr 02:00:00:00:00:02 dev eth0")
	s.a.ctl("add", "fe80::2", "--interface", "eth0", "--local", "fe80::1")
	s.awaitASIC("default:eth0:fe80::2:map[dst_mac:02:00:00:00:00:02", true)

	s.a.stop(syscall.SIGKILL)
	s.must(s.start(s.near, s.a.Command("--cleanup")).Wait())
	s.awaitASIC("local_addr", false)
}

func TestSONiCChangesAndRestarts(t *testing.T) {
	s := newSONiC(t, toFar)
	s.birdPeer()
	s.a.await("", up)
	s.a.reload("defaults: {tx: 150ms, multiplier: 6}\n" + toFar)
	s.awaitASIC("tx_interval:150", true)
	s.a.await("", up)
	s.contains(s.a.Output(), "flaps it")

	// This Redis comes back empty.
	s.redis.Kill()
	s.a.awaitThat("", "stale", (*api.Session).GetStale)
	s.contains(s.a.ctl("show", "backends"), "Redis is out of reach")
	s.startRedis()
	s.a.explains("", "swss is starting")
	s.orchagent.stop()
	s.startOrchagent()
	s.a.await("", up)
}

func TestSONiCRefusals(t *testing.T) {
	s := newSONiC(t, "")
	ctx := t.Context()
	appl := s.database(0)
	s.a.stop(syscall.SIGTERM)
	appl.HSet(ctx, "BFD_AGENT_SESSIONS", "default:default:192.0.2.7", "deleting") // as a stop leaves it
	s.produce("default:default:192.0.2.7", "999")
	s.awaitASIC("tx_interval:999", true)
	s.orchagent.set(&s.orchagent.full, true)
	s.a.start().reload(timers + `sessions:
  - {peer: 192.0.2.2}
  - {peer: 192.0.2.3, auth: {type: simple, secret: x}}
  - {peer: 192.0.2.4, tx: 3.3ms}
  - {peer: 192.0.2.5, local-discriminator: 5}
  - {peer: 192.0.2.6, pad-to: 1000}
  - {peer: 192.0.2.7}
  - {peer: 192.0.2.8, multihop: true, min-ttl: 250}
`)
	for peer, why := range map[string]string{
		"2": "made no session",
		"3": "authentication is not supported",
		"4": "whole milliseconds",
		"5": "static discriminator",
		"6": "padding",
		"8": "min-ttl is not supported",
	} {
		s.a.explains("192.0.2."+peer, why)
	}
	s.orchagent.set(&s.orchagent.full, false)
	s.birdPeer()
	s.a.await(far4, up)
	s.a.stop(syscall.SIGTERM)
	s.awaitASIC("192.0.2.2", false)
	s.awaitASIC("tx_interval:999", true)
}

// The suite runs in this process, on a real Redis and the simulated orchagent.
func TestSONiCPassesTheAutonomousSuite(t *testing.T) {
	t.Parallel()
	haltest.RunAutonomous(t, func(t *testing.T) (haltest.Rig, func() hal.HAL) {
		s := newSwitch(t, "")
		var network *platform.Network
		s.must(s.near.Do(func() (err error) {
			network, err = platform.OpenNetwork()
			return err
		}))
		t.Cleanup(network.Close)
		databases := s.write(s.a.Dir+"/database_config.json", fmt.Sprintf(`{
			"INSTANCES": {"redis": {"unix_socket_path": %q}},
			"DATABASES": {"APPL_DB": {"id": 0, "instance": "redis"}, "STATE_DB": {"id": 6, "instance": "redis"}}
		}`, s.redisSocket()))
		open := func() hal.HAL {
			options := sonichal.Options{Databases: databases, Grace: time.Minute}
			h, err := sonichal.Open(network, slog.New(slog.DiscardHandler), options)
			s.must(err)
			return h
		}
		return s.suiteRig(open(), "eth0"), open
	})
}
