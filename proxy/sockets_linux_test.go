//go:build !portable

package proxy_test

// knowsDelivery is whether sockets say how much their peer has received.
const knowsDelivery = true
