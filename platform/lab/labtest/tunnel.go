package labtest

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// Tunnel joins two hosts by tun devices that are both called name, and brings
// them up. The test's process carries their packets.
func Tunnel(t testing.TB, a, b *lab.Host, name string) {
	t.Helper()
	aEnd := openTun(t, a, name)
	bEnd := openTun(t, b, name)
	go carry(aEnd, bEnd)
	go carry(bEnd, aEnd)
}

func openTun(t testing.TB, host *lab.Host, name string) *os.File {
	t.Helper()
	request, err := unix.NewIfreq(name)
	Must(t, err)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	var fd int
	err = host.Do(func() (err error) {
		fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		Skip(t, "this test needs /dev/net/tun: "+err.Error())
	}
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	end := os.NewFile(uintptr(fd), name)
	t.Cleanup(func() { _ = end.Close() })
	Must(t, err)
	Must(t, host.SetUp(name, true))
	return end
}

// carry copies packets until from is closed.
func carry(from, to *os.File) {
	packet := make([]byte, 2048)
	for {
		n, err := from.Read(packet)
		if err != nil {
			return
		}
		_, _ = to.Write(packet[:n]) // lost, as on a wire
	}
}
