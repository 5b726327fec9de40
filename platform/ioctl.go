package platform

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// SetMulticast makes an interface accept, or no longer accept, frames to a
// multicast MAC. Unlike a socket's membership, this outlives the process.
func SetMulticast(link string, mac [6]byte, accept bool) error {
	request := uintptr(unix.SIOCDELMULTI)
	if accept {
		request = unix.SIOCADDMULTI
	}
	var ifreq struct {
		name   [unix.IFNAMSIZ]byte
		family uint16
		mac    [6]byte
		_      [16]byte
	}
	copy(ifreq.name[:unix.IFNAMSIZ-1], link)
	ifreq.mac = mac
	if err := ioctl(request, unsafe.Pointer(&ifreq)); err != nil {
		return fmt.Errorf("change the multicast filter of %s: %w", link, err)
	}
	return nil
}

// DisableChecksumOffload makes the kernel finish checksums before a packet
// leaves by link.
func DisableChecksumOffload(link string) error {
	ifreq := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [24]byte
	}{value: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
	copy(ifreq.name[:unix.IFNAMSIZ-1], link)
	if err := ioctl(unix.SIOCETHTOOL, unsafe.Pointer(&ifreq)); err != nil {
		return fmt.Errorf("turn off checksum offload on %s: %w", link, err)
	}
	return nil
}

func ioctl(request uintptr, ifreq unsafe.Pointer) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(ifreq)); errno != 0 {
		return errno
	}
	return nil
}
