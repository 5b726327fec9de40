// Package e2e has the tests that run the real programs, each in network namespaces of its own,
// against the kernel and real peers. They are for what no fake can show. rig_test.go has what
// they share.
package e2e
