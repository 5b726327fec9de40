// Package api is the generated form of control.proto, the agent's control API.
// Package client wraps the part of it that most programs need.
package api

//go:generate protoc --proto_path=../.. --go_out=../.. --go_opt=paths=source_relative --go-grpc_out=../.. --go-grpc_opt=paths=source_relative agent/api/control.proto
