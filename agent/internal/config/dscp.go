package config

import (
	"fmt"
	"strings"

	"github.com/bfd-agent/bfd-agent/hal"
)

// A DSCP is a code point that may be unset, since 0 is one too.
type DSCP struct {
	hal.DSCP // the default while it is unset
	set      bool
}

// SetDSCP returns a DSCP that is set.
func SetDSCP(d hal.DSCP) DSCP { return DSCP{d, true} }

// codePointNames are those of RFC 2474, 2597, 3246, 5865 and 8622, and what routers call zero.
var codePointNames = map[string]uint8{
	"default": 0, "df": 0, "be": 0, "le": 1, "va": 44, "voice-admit": 44, "ef": 46,
	"cs0": 0, "cs1": 8, "cs2": 16, "cs3": 24, "cs4": 32, "cs5": 40, "cs6": 48, "cs7": 56,
	"af11": 10, "af12": 12, "af13": 14, "af21": 18, "af22": 20, "af23": 22,
	"af31": 26, "af32": 28, "af33": 30, "af41": 34, "af42": 36, "af43": 38,
}

func codePoint() codec[DSCP] {
	plain := number[uint8](0, hal.MaxDSCP)
	return codec[DSCP]{Number, func(text string) (DSCP, error) {
		if value, named := codePointNames[strings.ToLower(strings.TrimSpace(text))]; named {
			return SetDSCP(hal.NewDSCP(value)), nil
		}
		value, err := plain.parse(text)
		if err != nil {
			return DSCP{}, fmt.Errorf("%w, nor a name such as cs6, ef or af41", err)
		}
		return SetDSCP(hal.NewDSCP(value)), nil
	}, func(d DSCP) string { return plain.format(d.Value()) }}
}
