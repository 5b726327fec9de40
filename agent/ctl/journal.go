package ctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/bfd-agent/bfd-agent/agent/client"
	"github.com/bfd-agent/bfd-agent/agent/internal/journal"
	"github.com/bfd-agent/bfd-agent/agent/internal/operatorapi"
)

// This file gets at the journal: through the agent, or else on the disk.

const (
	defaultStateDir = "/var/lib/bfd-agent"
	// answerWait is how long an agent may take to begin its answer, before it is taken for frozen.
	answerWait = 3 * time.Second
)

// always is a time before any record.
var always = time.Unix(0, 0)

var errNoAnswer = status.Error(codes.Unavailable, "it does not answer")

// askForJournal has the agent send its journal. With the code Unavailable or Unimplemented it has got nothing.
func (p *program) askForJournal(ctx context.Context, since time.Time, into *journal.Selection) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	impatience := time.AfterFunc(answerWait, cancel)
	stream, err := p.operator.ReadJournal(ctx, &operatorapi.ReadJournalRequest{Since: timestamppb.New(since)})
	if err == nil {
		_, _ = stream.Header() // Recv has any error
	}
	inTime := impatience.Stop()
	if !inTime {
		return errNoAnswer
	}
	var content []byte
	for err == nil {
		var response *operatorapi.ReadJournalResponse
		response, err = stream.Recv()
		content = append(content, response.GetData()...)
		if response.GetEndsFile() {
			into.Take(content)
			content = content[:0]
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// readJournal returns the records since a time that are wanted. Without a stateDir it asks the agent first.
func (p *program) readJournal(
	ctx context.Context, stateDir string, since time.Time, wants func(*journal.Record) bool,
) (*journal.Selection, error) {
	recent := func(r *journal.Record) bool { return !r.At().Before(since) && wants(r) }
	dir := journal.DirIn(stateDir)
	if stateDir == "" {
		selection := &journal.Selection{Wants: recent}
		err := p.askForJournal(ctx, since, selection)
		if code := status.Code(err); code != codes.Unavailable && code != codes.Unimplemented {
			return selection, err
		}
		dir = p.lastJournal()
	}
	selection := &journal.Selection{Wants: recent}
	err := journal.ReadFiles(dir, since, func(content []byte) error {
		selection.Take(content)
		return nil
	})
	switch {
	case errors.Is(err, fs.ErrNotExist) && stateDir == "":
		err = fmt.Errorf("no agent answers at %s, and there is no journal at %s: give the agent's --state-dir",
			p.socket, dir)
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("there is no journal in %s", stateDir)
	case errors.Is(err, fs.ErrPermission):
		err = fmt.Errorf("%w: run as root", err)
	}
	return selection, err
}

// lastJournal returns the directory of the last agent that had the socket. systemd removes
// the link with the socket's directory when the agent stops.
func (p *program) lastJournal() string {
	link := journal.LinkBeside(p.socket)
	if _, err := os.Lstat(link); err != nil && filepath.Clean(p.socket) == client.DefaultSocket {
		return journal.DirIn(defaultStateDir)
	}
	return link
}
