// Package e2e tests the kwise binary as an operator uses it: with YAML files,
// commands, signals and real traffic on loopback sockets. It has only tests,
// which need Linux and log what they measure:
//
//	go test -v ./internal/e2e
//	go test -run '^$' -bench . -benchtime 1x ./internal/e2e
//
// The binary is built without the race detector, unless KWISE_E2E_RACE is set.
package e2e
