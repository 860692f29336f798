//go:build !unix

package spool

import "os"

// excludeOtherProcesses has nobody to exclude on a system without upgrades.
func excludeOtherProcesses(*os.File) (release func()) { return func() {} }
