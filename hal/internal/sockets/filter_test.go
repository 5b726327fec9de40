package sockets

import (
	"testing"

	"golang.org/x/net/bpf"

	"github.com/bfd-agent/bfd-agent/hal/wire"
)

func TestPacketsAreSteeredByDiscriminatorAndState(t *testing.T) {
	filter, err := bpf.NewVM(discriminatorFilter([]wire.Discriminator{9000, 9999, 11000}))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		to    wire.Discriminator
		state wire.State
		want  int
	}{
		{9000, wire.Up, upSocket},
		{11000, wire.Up, upSocket},
		{9999, wire.Init, notUpSocket},
		{9999, wire.AdminDown, notUpSocket},
		{9001, wire.Up, straySocket},
		{0, wire.Down, straySocket},
	} {
		got, err := filter.Run(wire.Packet{State: c.state, YourDiscriminator: c.to}.Append(nil))
		if err != nil || got != c.want {
			t.Errorf("%+v goes to socket %d (%v)", c, got, err)
		}
	}
}
