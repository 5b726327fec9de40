// Command example asks the agent for a session, and says what to do with its path.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

func main() {
	socket := flag.String("socket", client.DefaultSocket, "the agent's socket")
	flag.Parse()
	if err := follow(*socket, flag.Arg(0)); err != nil {
		log.Fatal(err)
	}
}

func follow(socket, peer string) error {
	c, err := client.New(socket)
	if err != nil {
		return err
	}
	defer c.Close()
	request := &api.RequestSessionRequest{Client: "example", Peer: peer, HoldDown: durationpb.New(5 * time.Second)}
	for session, err := range c.Track(context.Background(), request) {
		switch {
		case err != nil:
			return err
		case session.GetVerdict() == api.Verdict_VERDICT_USABLE:
			fmt.Println("use the path")
		case session.GetVerdict() == api.Verdict_VERDICT_FAILED:
			fmt.Println("avoid the path")
		}
	}
	return nil
}
