package platform

import (
	"errors"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/if_team.h.
const (
	teamSetOptions = 1
	teamGetOptions = 2

	teamIndex   = 1
	teamOptions = 2

	teamOption     = 1
	teamOptionName = 1
	teamOptionType = 3
	teamOptionIs   = 4
	teamTypeUint32 = 3

	// Only a team in mode activebackup has this option.
	teamActivePort = "activeport"
)

// activateInTeam is activateInBond for a team.
func activateInTeam(index int, choose func(active, preferred int) int) (done bool, err error) {
	family, err := netlink.GenlFamilyGet("team")
	if err != nil {
		return false, err
	}
	request := func(command uint8, flags int) *nl.NetlinkRequest {
		r := nl.NewNetlinkRequest(int(family.ID), flags)
		r.AddData(&nl.Genlmsg{Command: command, Version: 1})
		r.AddData(nl.NewRtAttr(teamIndex, nl.Uint32Attr(uint32(index))))
		return r
	}
	replies, err := request(teamGetOptions, 0).Execute(unix.NETLINK_GENERIC, 0)
	active, found := activePort(replies)
	if err != nil || !found {
		return false, err
	}
	chosen := choose(active, 0)
	if chosen != active {
		options := nl.NewRtAttr(teamOptions|unix.NLA_F_NESTED, nil)
		option := options.AddRtAttr(teamOption|unix.NLA_F_NESTED, nil)
		option.AddRtAttr(teamOptionName, nl.ZeroTerminated(teamActivePort))
		option.AddRtAttr(teamOptionType, nl.Uint8Attr(teamTypeUint32))
		option.AddRtAttr(teamOptionIs, nl.Uint32Attr(uint32(chosen)))
		set := request(teamSetOptions, unix.NLM_F_ACK)
		set.AddData(options)
		// ESRCH only says that nobody listens for the kernel's notice of the change.
		_, err = set.Execute(unix.NETLINK_GENERIC, 0)
		if errors.Is(err, unix.ESRCH) {
			err = nil
		}
	}
	return true, err
}

func activePort(replies [][]byte) (index int, found bool) {
	for _, reply := range replies {
		for _, option := range attributes(attribute(reply[min(nl.SizeofGenlmsg, len(reply)):], teamOptions)) {
			if unix.ByteSliceToString(attribute(option, teamOptionName)) == teamActivePort {
				return int(uint32Of(attribute(option, teamOptionIs))), true
			}
		}
	}
	return 0, false
}
