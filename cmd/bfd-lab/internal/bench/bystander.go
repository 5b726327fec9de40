package bench

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// bystander times another program's datagrams into the host, by turns with an agent and without.
func (b *bench) bystander() error {
	const turns = 5
	row := b.row("What the agent adds to each packet of other programs", "< 2%")
	return b.each(ours, sessions(1, 1000), func(t *trial) error {
		sender, err := lab.NewHost()
		if err != nil {
			return err
		}
		defer sender.Close()
		s, err := openStream(sender, t.near)
		if err != nil {
			return err
		}
		defer s.close()
		var added []float64
		var alone time.Duration
		for range turns {
			time.Sleep(300 * time.Millisecond) // for the agent's program on the link
			with := s.timeOne()
			err = t.agent.Stop(syscall.SIGTERM)
			time.Sleep(100 * time.Millisecond) // the kernel turns timestamps off in the background
			alone = s.timeOne()
			if err := errors.Join(err, s.err, t.agent.Start()); err != nil {
				return err
			}
			added = append(added, float64(with)/float64(alone)-1)
		}
		share := slices.Sorted(slices.Values(added))[turns/2]
		row.set(t.name, fmt.Sprintf("%.1f%% of %.2f µs", 100*share, alone.Seconds()*1e6/streamBatch), share < 0.02)
		return nil
	})
}

// streamBatch is how many datagrams are timed together.
const streamBatch = 100

// A stream is two UDP sockets across a veth pair.
type stream struct {
	from, to int
	err      error
}

func openStream(sender, receiver *lab.Host) (*stream, error) {
	s := &stream{}
	address := &unix.SockaddrInet4{Addr: [4]byte{172, 17, 0, 1}, Port: 9}
	open := func(fd *int, place func(int, unix.Sockaddr) error) func() error {
		return func() (err error) {
			*fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
			return errors.Join(err, place(*fd, address))
		}
	}
	return s, errors.Join(lab.Join(receiver, "eth1", sender, "eth1"),
		receiver.AddAddresses("eth1", "172.17.0.1/24"), sender.AddAddresses("eth1", "172.17.0.2/24"),
		receiver.Do(open(&s.to, unix.Bind)), sender.Do(open(&s.from, unix.Connect)))
}

func (s *stream) close() { _ = errors.Join(unix.Close(s.from), unix.Close(s.to)) }

// timeOne returns how long a batch takes to be sent and read. Nine in ten take longer, by what disturbs them.
func (s *stream) timeOne() time.Duration {
	payload := make([]byte, 64)
	took := make([]time.Duration, 1000)
	for i := range took {
		start := time.Now()
		for range streamBatch {
			_, sendErr := unix.Write(s.from, payload)
			_, readErr := unix.Read(s.to, payload)
			s.err = cmp.Or(s.err, sendErr, readErr)
		}
		took[i] = time.Since(start)
	}
	slices.Sort(took)
	return took[len(took)/10]
}
