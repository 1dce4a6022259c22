//go:build unix

package volume

import (
	"context"
	"errors"
	"os"
	"syscall"
)

// Lock implements [Volume] with flock, which needs no room on the disk and ends with a process that is killed.
func (d *Disk) Lock(ctx context.Context, role Role) (Lock, error) {
	// A server only reads the file, which garbage collection may have created as another user.
	access, how := os.O_RDONLY, syscall.LOCK_SH
	if role == Collecting {
		access, how = os.O_RDWR, syscall.LOCK_EX
	}
	file, err := os.OpenFile(d.root+"/claimgate.lock", access|os.O_CREATE, 0o644)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(file.Fd()), how|syscall.LOCK_NB); err == nil {
		return fileLock{file}, nil
	}
	file.Close()
	switch {
	case errors.Is(err, syscall.EWOULDBLOCK):
		return nil, ErrBusy
	case errors.Is(err, errors.ErrUnsupported):
		return takeLease(ctx, d, role)
	}
	return nil, os.NewSyscallError("flock", err)
}

type fileLock struct{ file *os.File }

func (fileLock) Held() bool { return true }

func (l fileLock) Release() { l.file.Close() }
