package ctl

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/internal/config"
)

// A screen is standard output. Its errors show when it is flushed.
type screen struct {
	out    *bufio.Writer
	colour bool
	// Width and height are the terminal's, or zero if there is none.
	width, height int
}

func newScreen(f *os.File) screen {
	colour := term.IsTerminal(int(f.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	width, height, err := term.GetSize(int(f.Fd()))
	if err == nil && width == 0 {
		width = consoleWidth
		height = consoleHeight
	}
	return screen{out: bufio.NewWriterSize(f, 64<<10), colour: colour, width: width, height: height}
}

func (s screen) line(text string) { _, _ = s.out.WriteString(text + "\n") }

// A document is what a command prints with --json.
type document interface {
	[]sessionJSON | sessionJSON | eventJSON | []backendJSON | routesJSON | configJSON | recordJSON | statusJSON
}

func writeJSON[T document](s screen, value T, indent string) error {
	encoder := json.NewEncoder(s.out)
	encoder.SetIndent("", indent)
	return encoder.Encode(value)
}

// printable escapes what a terminal would act on, other than the runes in keep.
func printable(text, keep string) string {
	isPlain := !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
	if isPlain {
		return text
	}
	var b strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) || strings.ContainsRune(keep, r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

var (
	stateKeywords = map[api.State]string{
		api.State_STATE_ADMIN_DOWN: "admin-down",
		api.State_STATE_DOWN:       "down",
		api.State_STATE_INIT:       "init",
		api.State_STATE_UP:         "up",
	}
	stateTitles = map[api.State]string{
		api.State_STATE_UNSPECIFIED: "-",
		api.State_STATE_ADMIN_DOWN:  "AdminDown",
		api.State_STATE_DOWN:        "Down",
		api.State_STATE_INIT:        "Init",
		api.State_STATE_UP:          "Up",
	}
	colours = map[string]string{"Up": "32", "Down": "31", "Init": "33", "Stale": "33", "AdminDown": "36"}
)

func stateTitle(s *api.Session) string {
	if s.GetStale() {
		return "Stale"
	}
	return stateTitles[s.GetState()]
}

func stateKeyword(s *api.Session) string {
	if s.GetStale() {
		return "stale"
	}
	return stateKeywords[s.GetState()]
}

// paint gives text the colour of a state's title.
func (s screen) paint(title, text string) string {
	if !s.colour || colours[title] == "" {
		return text
	}
	return "\x1b[" + colours[title] + "m" + text + "\x1b[0m"
}

// table lays out rows under their heading, which is the first.
func (s screen) table(rows [][]string) []string {
	widths := columnWidths(rows)
	lines := make([]string, len(rows))
	for n, row := range rows {
		var b strings.Builder
		for i, cell := range row {
			cell = printable(cell, "")
			if rows[0][i] == "State" {
				b.WriteString(s.paint(cell, cell))
			} else {
				b.WriteString(cell)
			}
			b.WriteString(strings.Repeat(" ", widths[i]-utf8.RuneCountInString(cell)+columnGap))
		}
		lines[n] = strings.TrimRight(b.String(), " ")
	}
	return lines
}

func (s screen) printTable(rows [][]string) {
	for _, line := range s.table(rows) {
		s.line(line)
	}
}

func (s screen) printWarnings(warnings []string) {
	for _, warning := range warnings {
		s.printWrapped("warning: ", warning)
	}
}

func orDash(text string) string {
	if text == "" || text == "0" {
		return "-"
	}
	return text
}

func number[N uint32 | uint64](n N) string { return strconv.FormatUint(uint64(n), 10) }

// millis writes an interval in milliseconds, without the unit.
func millis(d *durationpb.Duration) string {
	return orDash(strconv.FormatFloat(float64(d.AsDuration().Microseconds())/1000, 'f', -1, 64))
}

func withUnit(d *durationpb.Duration) string {
	if d.AsDuration() == 0 {
		return "-"
	}
	return millis(d) + " ms"
}

// age writes how long ago something was, in its two largest units.
func age(since time.Time) string {
	switch s := int(max(0, time.Since(since).Seconds())); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}

func localTime(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05.000") }

// place says where a session runs: its interface, or that it is multihop.
func place(s *api.Session) string {
	text := orDash(s.GetInterface())
	if s.GetMultihop() {
		text = "multihop"
	}
	if s.GetMember() != "" {
		text += ":" + s.GetMember()
	}
	if s.GetVrf() != "" {
		text += " (" + s.GetVrf() + ")"
	}
	return text
}

// givenName returns a session's name, unless that is only the default one.
func givenName(s *api.Session) string { return config.GivenName(s.GetName(), s.GetPeer()) }

// peerAndName returns a session's peer, and after it any name that it was given.
func peerAndName(s *api.Session) string {
	if name := givenName(s); name != "" {
		return s.GetPeer() + " (" + name + ")"
	}
	return s.GetPeer()
}
