//go:build !unix

package client

import "os"

func ownedBySelf(os.FileInfo) bool { return false }
