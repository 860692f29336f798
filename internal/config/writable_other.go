//go:build !unix

package config

func writable(string) error { return nil }
