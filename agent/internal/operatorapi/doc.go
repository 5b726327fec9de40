// Package operatorapi is the generated form of operator.proto. It is internal, so that the
// service can get more methods without breaking a program that implements its interfaces.
package operatorapi

//go:generate protoc --proto_path=../../.. --go_out=../../.. --go_opt=paths=source_relative --go-grpc_out=../../.. --go-grpc_opt=paths=source_relative agent/internal/operatorapi/operator.proto
