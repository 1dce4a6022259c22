//go:build !unix

package client

import "os"

func ownedBySelf(os.FileInfo) bool { return false }

// lockDirectory takes no lock: only Unix can lock a directory.
func lockDirectory(string) (unlock func(), err error) { return func() {}, nil }
