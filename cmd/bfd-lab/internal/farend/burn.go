package farend

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/mdlayher/packet"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// A shaper lets a frame of burnFrame bytes go every burnEvery, so that a quarter of a core is burnt.
const (
	burnFrame = 100
	burnEvery = 2 * time.Millisecond
)

// Burn makes a load in softirq for a while, in which no process has a part: frames wait in a shaper,
// and a program spins on each. The function that it returns ends that, and says how many cores it took.
func (f *FarEnd) Burn(near *lab.Host, d time.Duration) (end func() float64, err error) {
	if err := lab.Join(near, "burn", f.host, "burn"); err != nil {
		return nil, err
	}
	theirs, nearErr := near.Netlink.LinkByName("burn")
	ours, farErr := f.host.Netlink.LinkByName("burn")
	if err := errors.Join(nearErr, farErr); err != nil {
		return nil, err
	}
	bitsPerSecond := 8 * burnFrame * int(time.Second/burnEvery)
	_, err = near.Run(fmt.Sprintf("tc qdisc add dev burn root tbf rate %dbit burst %d limit 10m", bitsPerSecond,
		2*burnFrame))
	if err == nil {
		err = attach(f.host, ours, f.objects.Burn)
	}
	if err == nil {
		err = near.Do(func() error { return queueFrames(theirs.Attrs().Index, int(d/burnEvery)) })
	}
	start := time.Now()
	before := f.burnt()
	return func() float64 {
		cores := (f.burnt() - before).Seconds() / time.Since(start).Seconds()
		_ = f.host.Netlink.LinkDel(ours) // or else it goes with the host
		return cores
	}, err
}

func (f *FarEnd) burnt() time.Duration {
	var nanoseconds uint64
	_ = f.objects.Burnt.Get(&nanoseconds) // it is in memory
	return time.Duration(nanoseconds)
}

// queueFrames uses many sockets, since each lets only some hundred of its frames wait.
func queueFrames(link, count int) error {
	const perSocket = 100
	frame := make([]byte, burnFrame)
	for range count / perSocket {
		socket, err := packet.Listen(&net.Interface{Index: link}, packet.Raw, 0, nil)
		if err != nil {
			return err
		}
		for range perSocket {
			_, sendErr := socket.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]})
			err = errors.Join(err, sendErr)
		}
		if err := errors.Join(err, socket.Close()); err != nil {
			return err
		}
	}
	return nil
}
