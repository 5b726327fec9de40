package vty

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
)

const (
	// maxCommand is vtysh's own limit.
	maxCommand = 8192
	// replyTimeout is how long a reply may stay unread. vtysh stops reading while its pager waits for a key.
	replyTimeout = time.Hour
	// settleTime is how long a new peer or profile waits for more of its lines. Without that it would
	// run in the clear until the one with its authentication has come.
	settleTime = time.Second
)

// A result ends a reply. The values are those of FRR's lib/command.h.
type result byte

const (
	succeeded result = 0
	failed    result = 13
)

// A shell is the conversation with one vtysh. A command is text that ends in a zero byte. A reply
// is text, three zero bytes and a result.
type shell struct {
	keeper *keeper
	viewer *viewer
	log    *slog.Logger
	client net.Addr
	editor frrconf.Editor
}

func newShell(k *keeper, v *viewer, log *slog.Logger) *shell {
	return &shell{keeper: k, viewer: v, log: log}
}

func (s *shell) serve(conn net.Conn) {
	defer conn.Close()
	s.client = conn.RemoteAddr()
	reader := bufio.NewReaderSize(conn, maxCommand)
	for {
		s.awaitCommand(conn, reader)
		command, err := reader.ReadSlice(0)
		if errors.Is(err, bufio.ErrBufferFull) {
			_ = reply(conn, fmt.Sprintf("%% a command is longer than the limit of %d bytes\n", maxCommand), failed)
		}
		if err == nil {
			text, r := s.run(string(bytes.TrimSuffix(command, []byte{0})))
			err = reply(conn, text, r)
		}
		if err != nil {
			s.finish(errors.Is(err, net.ErrClosed))
			return
		}
	}
}

func reply(conn net.Conn, text string, r result) error {
	_ = conn.SetWriteDeadline(time.Now().Add(replyTimeout)) // it fails only once conn is closed
	_, err := conn.Write(append([]byte(text), 0, 0, 0, byte(r)))
	return err
}

// awaitCommand commits a block that has been left unfinished for settleTime, as when a person types.
func (s *shell) awaitCommand(conn net.Conn, reader *bufio.Reader) {
	if !s.editor.Changed() || s.editor.FromFile {
		return
	}
	_ = conn.SetReadDeadline(time.Now().Add(settleTime)) // it fails only once conn is closed
	_, err := reader.Peek(1)
	_ = conn.SetReadDeadline(time.Time{})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		_ = s.commit() // the keeper logs that too
	}
}

// finish keeps what the client has entered, unless it had more to say. Its next line may have had a key.
func (s *shell) finish(cutOff bool) {
	if s.editor.Changed() && (s.editor.FromFile || cutOff) {
		s.log.Warn("vtysh was cut off in the middle of a file or of a new block, so that is not applied")
		return
	}
	_ = s.commit() // the keeper logs that too
}

func (s *shell) commit() (warning error) {
	if !s.editor.Changed() {
		return nil
	}
	if !s.editor.FromFile {
		s.keeper.endBoot(time.Now())
	}
	return s.keeper.commit(&s.editor, s.client, time.Now())
}

// run returns the reply to a command.
func (s *shell) run(line string) (string, result) {
	s.editor.Base = s.keeper.document.Load()
	w := frrconf.Split(line)
	atPrompt := s.editor.IsOutside()
	if len(w) > 1 && w[0] == "do" {
		w = w[1:]
		atPrompt = true
	}
	var text string
	var warning, err error
	switch {
	case w.String() == "XFRR_start_configuration":
		warning = s.beginFile()
	case w.String() == "XFRR_end_configuration", w.String() == "end" && s.editor.FromFile:
		warning = s.commit()
		s.editor = frrconf.Editor{}
	case atPrompt && (w.Begin("show") || w.Begin("clear") || w.Begin("write") || w.Begin("copy")):
		warning = s.commitUnlessFromFile()
		command, _, _ := strings.Cut(w.String(), "| ")
		text, err = s.query(frrconf.Split(command))
		if _, pattern, piped := strings.Cut(line, "| include "); piped && err == nil {
			text, err = include(text, pattern)
		}
	default:
		warning, err = s.configure(w)
	}
	if err != nil {
		return text + remark(err), failed
	}
	return text + remark(warning), succeeded
}

func remark(err error) string {
	if err == nil {
		return ""
	}
	return "% " + strings.ReplaceAll(err.Error(), "\n", "\n% ") + "\n"
}

func (s *shell) beginFile() (warning error) {
	warning = s.commitUnlessFromFile()
	booting := s.keeper.endBoot(time.Now())
	s.editor.Base = s.keeper.document.Load()
	s.editor.FromFile = true
	if booting {
		s.editor.Clear()
	}
	return warning
}

func (s *shell) commitUnlessFromFile() (warning error) {
	if s.editor.FromFile {
		return nil
	}
	return s.commit()
}

func (s *shell) configure(w frrconf.Words) (warning, err error) {
	warning, err = s.editor.Do(w)
	if refusal := cmp.Or(err, warning); refusal != nil && s.editor.FromFile {
		s.log.Warn("a line of FRR's configuration is refused", "command", w[0], "error", refusal)
	}
	if s.editor.InNewBlock() {
		return warning, err
	}
	committed := s.commitUnlessFromFile()
	return cmp.Or(warning, committed), err
}

// query answers a command of the top level. Those that vtysh sends to every daemon get an empty reply.
func (s *shell) query(w frrconf.Words) (string, error) {
	if rest, ok := w.After("show bfd"); ok {
		return s.viewer.show(rest, s.editor.Base, time.Now())
	}
	if rest, ok := w.After("clear bfd"); ok {
		return "", s.viewer.clear(rest, s.editor.Base)
	}
	switch {
	case w.Begin("write terminal"), w.Begin("show running-config"):
		s.keeper.endBoot(time.Now())
		return s.keeper.document.Load().Running(), nil
	case w.Begin("write"):
		return "", errors.New("the agent writes no bfdd.conf; set service integrated-vtysh-config")
	case w.Are("show sbfd reflector"):
		return "", errors.New("the agent has no Seamless BFD")
	}
	return "", nil
}
