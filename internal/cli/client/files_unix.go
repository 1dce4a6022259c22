//go:build unix

package client

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

const lockPatience = 30 * time.Second

func ownedBySelf(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}

// lockDirectory waits for other logins in dir. The directory bears the lock
// because the file is replaced, and a lock file would be left behind. Where the
// file system has no locks, the login goes on without one.
func lockDirectory(dir string) (unlock func(), err error) {
	handle, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	unlock = func() { _ = handle.Close() }
	deadline := time.Now().Add(lockPatience)
	for errors.Is(syscall.Flock(int(handle.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		if time.Now().After(deadline) {
			unlock()
			return nil, fmt.Errorf("another process has held a lock on %s past the limit of %s", dir, lockPatience)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return unlock, nil
}
