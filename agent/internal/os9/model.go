package os9

import (
	"regexp"
	"strings"
	"time"
)

var (
	// modelLine is a running-config's "provision", or the line of show version that names the model.
	modelLine = regexp.MustCompile(
		`(?i)^(?:(?:sta\S* \d+ |lin\S* \d+ )?prov\S*|(?:system|chassis) type ?:) ([a-z][\w/-]{1,30})`)

	// These are the families whose command references give each default.
	fastModels = regexp.MustCompile(`^(S4810|S4820|Z9000|Z9500)`)
	slowModels = regexp.MustCompile(`^(C90[01]0|S31\d\d|S4048|S6100|PE-FN|FN)`)

	os10Line = regexp.MustCompile(`(?i)^(` + strings.Join([]string{
		`! ?version 10\.`,
		`dell .*\bos10\b`,
		`int\S* (range )?(eth\S*|mgmt) ?\d+/\d+/\d+`,
		`interface (breakout|virtual-network)`,
		`system-user `,
		`neighbor [\d.]{7,}$`, // which begins a block there
	}, "|") + `)`)
)

// modelOf returns the model of switch that a line names, or "".
func modelOf(line string) string {
	found := modelLine.FindStringSubmatch(strings.Join(strings.Fields(line), " "))
	if found == nil {
		return ""
	}
	return strings.ToUpper(found[1])
}

// defaultInterval returns a model's interval and min_rx, and whether they are known.
func defaultInterval(model string) (interval time.Duration, known bool) {
	if fastModels.MatchString(model) {
		return 100 * time.Millisecond, true
	}
	return 200 * time.Millisecond, slowModels.MatchString(model)
}

// assumption says what is assumed of a model whose defaults are not known.
func assumption(model string) string {
	why := "the capture names no model"
	if model != "" {
		why = "the defaults of the " + model + " are not known"
	}
	return why + ", so 200 ms is assumed where it sets no timers; the S4810, S4820T, Z9000 and Z9500 use 100 ms"
}

func isOS10(line source) bool {
	return os10Line.MatchString(strings.Join(strings.Fields(line.text), " "))
}
