package client_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/bfd-agent/bfd-agent/agent/api"
	"github.com/bfd-agent/bfd-agent/agent/client"
)

func ExampleClient_Track() {
	c, err := client.New(client.DefaultSocket)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	request := &api.RequestSessionRequest{Client: "example", Peer: "192.0.2.2", HoldDown: durationpb.New(5 * time.Second)}
	for session, err := range c.Track(context.Background(), request) {
		switch {
		case err != nil:
			fmt.Println("the agent refuses:", err)
		case session.GetVerdict() == api.Verdict_VERDICT_USABLE:
			fmt.Println("use the path")
		case session.GetVerdict() == api.Verdict_VERDICT_FAILED:
			fmt.Println("avoid the path")
		}
	}
}
