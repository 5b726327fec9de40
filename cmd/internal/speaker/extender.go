package speaker

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

// An Extender simulates a port extender: a host that runs bfd-agent linecard. Each of its ports
// appears on the controller as a device, to which tc carries all frames but those of BFD.
type Extender struct {
	Host *lab.Host
	// Bin is the directory with bfd-agent, and Dir the card's own.
	Bin, Dir, HAL string
	Env           []string
	*lab.Process
}

// Address returns where the card listens.
func (x *Extender) Address() string { return "unix:" + filepath.Join(x.Dir, "card.sock") }

// Start starts the card's agent, and waits until it is ready.
func (x *Extender) Start() (err error) {
	cmd := exec.Command(filepath.Join(x.Bin, "bfd-agent"), "linecard",
		"--hal", x.HAL, "--listen", x.Address(), "--state-dir", x.Dir)
	cmd.Env = x.Env
	x.Process, err = x.Host.Start(cmd)
	if err != nil {
		return err
	}
	return await(x.Process, func() error {
		if !strings.Contains(x.Output(), "msg=ready") {
			return errors.New("it is not ready")
		}
		return nil
	})
}

// uplink returns the card's end of the device that stands for a port.
func uplink(port string) string { return "up-" + port }

// AddDevice gives the controller a device for one of the card's ports, with that port's MAC.
func (x *Extender) AddDevice(port string, controller *lab.Host, device string) error {
	link, err := x.Host.Netlink.LinkByName(port)
	if err != nil {
		return err
	}
	up := uplink(port)
	lines := []string{
		fmt.Sprintf("tc qdisc replace dev %s clsact", port),
		fmt.Sprintf("tc qdisc add dev %s clsact", up),
		fmt.Sprintf("tc filter add dev %s ingress u32 match u8 0 0 action mirred egress redirect dev %s", up, port),
	}
	for i, rule := range portRules(up) {
		lines = append(lines, fmt.Sprintf("tc filter add dev %s ingress prio %d %s", port, 100+i, rule))
	}
	if err := lab.Join(controller, device, x.Host, up); err != nil {
		return err
	}
	// Its link-local address follows from the MAC that it has when it comes up.
	return errors.Join(runAll(x.Host, lines), runAll(controller, []string{
		fmt.Sprintf("ip link set %s down", device),
		fmt.Sprintf("ip link set %s address %v up", device, link.Attrs().HardwareAddr),
	}))
}

// portRules keep BFD on the card, show ARP and ND to both boxes, and send the rest to the controller.
func portRules(up string) (rules []string) {
	const keep = "match %s protocol 17 0xff match %[1]s dport %d 0xffff classid 1:1"
	for _, port := range []int{hal.PortSingleHop, hal.PortMicro} {
		rules = append(rules,
			"protocol ip u32 "+fmt.Sprintf(keep, "ip", port),
			"protocol ipv6 u32 "+fmt.Sprintf(keep, "ip6", port))
	}
	return append(rules,
		"protocol arp u32 match u8 0 0 action mirred egress mirror dev "+up,
		"protocol ipv6 u32 match ip6 protocol 58 0xff action mirred egress mirror dev "+up,
		"protocol all u32 match u8 0 0 action mirred egress redirect dev "+up)
}

// SetCarrier gives or takes the carrier of a port's device.
func (x *Extender) SetCarrier(port string, present bool) error {
	return x.Host.SetUp(uplink(port), present)
}

func runAll(host *lab.Host, lines []string) error {
	for _, line := range lines {
		if _, err := host.Run(line); err != nil {
			return err
		}
	}
	return nil
}
