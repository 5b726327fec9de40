package zebra

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
)

// errUnconfirmed is returned for a zebra whose answers fit no known release.
var errUnconfirmed = errors.New("its command numbers cannot be confirmed as those of FRR 8.2 to 10.7")

// maxEarly is how many messages are kept while the release is unknown.
const maxEarly = maxVRFs + 16

// A family is the numbers that releases with the same hello share. FRR numbers its
// commands anew in most releases, and the header's version does not tell.
type family struct {
	routeType                            uint8 // says that a client is the BFD daemon
	hello, capabilities                  command
	status                               command
	register, deregister, update, replay command
}

// A release is all the numbers of some releases of FRR.
type release struct {
	name string
	family
	clientRegister, clientDeregister command
	vrfAdd, vrfDelete                command
	refusal                          command // zebra's answer to a command that it does not take
}

var (
	before10 = family{
		routeType: 25, hello: 18, capabilities: 19, status: 25, register: 26, deregister: 27, update: 28, replay: 29,
	}
	since10 = family{
		routeType: 26, hello: 19, capabilities: 20, status: 26, register: 27, deregister: 28, update: 29, replay: 30,
	}

	// releases is in the order of the probes, which matters: a release refuses the hello and
	// the client register of those before it, but may act on those of the later ones.
	releases = []release{
		{"10.0 to 10.1", since10, 37, 38, 34, 35, 118},
		{"10.2 to 10.7", since10, 36, 37, 33, 34, 120},
		{"8.2 to 9.0", before10, 37, 38, 33, 34, 118},
		{"9.1", before10, 36, 37, 33, 34, 117},
	}
)

// A prober finds out which release is at the other end of a new connection.
type prober struct {
	r io.Reader
	w io.Writer
	// candidates are the releases that fit all answers so far.
	candidates []release
	// early are the messages that came meanwhile, and can only be read once the release is known.
	early []message
}

// probe introduces the agent as the BFD daemon, and returns the release that the answers confirm.
func probe(r io.Reader, w io.Writer) (release, []message, error) {
	p := &prober{r: r, w: w, candidates: slices.Clone(releases)}
	for len(p.candidates) > 0 {
		f := p.candidates[0].family
		accepted, err := p.sayHello(f)
		if err != nil {
			return release{}, nil, err
		}
		p.candidates = slices.DeleteFunc(p.candidates, func(r release) bool { return (r.family == f) != accepted })
		if accepted {
			break
		}
	}
	for len(p.candidates) > 0 {
		candidate := p.candidates[0]
		echoed, err := p.register(candidate)
		if err != nil || echoed {
			return candidate, p.early, err
		}
		p.candidates = slices.DeleteFunc(p.candidates, func(r release) bool { return r == candidate })
	}
	return release{}, nil, errUnconfirmed
}

func (p *prober) sayHello(f family) (accepted bool, err error) {
	// The instance, the session and the flags are zero. Newer releases read a byte less.
	body := make([]byte, 9)
	body[0] = f.routeType
	return p.ask(message{command: f.hello, body: body}, func(m message) bool { return m.command == f.capabilities })
}

// register registers a made-up process. Zebra relays that to the BFD daemon, so its echo
// confirms the route type and two commands.
func (p *prober) register(r release) (echoed bool, err error) {
	const aboveEveryPID = 1 << 30
	pid := binary.BigEndian.AppendUint32(nil, aboveEveryPID|rand.Uint32N(aboveEveryPID)) //nolint:gosec // no secret
	echo := r.relayed(0, r.clientRegister, pid)
	return p.ask(message{command: r.clientRegister, body: pid}, func(m message) bool {
		return m.command == echo.command && bytes.Equal(m.body, echo.body)
	})
}

// ask sends a message, and reads until it is answered or refused.
func (p *prober) ask(question message, isAnswer func(message) bool) (answered bool, err error) {
	if _, err := p.w.Write(question.appendTo(nil)); err != nil {
		return false, err
	}
	for {
		m, err := readMessage(p.r)
		switch {
		case err != nil:
			return false, err
		case isAnswer(m):
			return true, nil
		case slices.ContainsFunc(releases, func(r release) bool { return r.refusal == m.command }):
			p.candidates = slices.DeleteFunc(p.candidates, func(r release) bool { return r.refusal != m.command })
			return false, nil
		case len(p.early) == maxEarly:
			return false, fmt.Errorf("%w: it sent %d messages, and no answer", errUnconfirmed, maxEarly)
		}
		p.early = append(p.early, m)
	}
}
