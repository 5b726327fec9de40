// Package cardapi is the generated form of card.proto, the protocol between a
// controlling agent and a line card.
package cardapi

//go:generate protoc --proto_path=../../.. --go_out=../../.. --go_opt=paths=source_relative --go-grpc_out=../../.. --go-grpc_opt=paths=source_relative hal/remote/cardapi/card.proto
