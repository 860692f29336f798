//go:build !linux || portable

package proxy_test

const knowsDelivery = false
