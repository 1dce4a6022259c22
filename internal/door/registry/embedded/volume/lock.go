package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/distribution/distribution/v3/registry/storage/driver"
)

// Role is what a process locks a volume for.
type Role string

// Any number of processes may push at once. One that collects garbage is alone.
const (
	Pushing    Role = "push"
	Collecting Role = "gc"
)

// ErrBusy says that another process holds a lock that rules this one out.
var ErrBusy = errors.New("the storage is locked")

// Lock is a process's hold on a volume. It ends with the process, at the latest after [LeaseLife].
type Lock interface {
	// Held reports whether the lock is sure to last for another [StepTimeout].
	Held() bool
	Release()
}

const (
	// StepTimeout bounds each step that relies on a lock.
	StepTimeout = 30 * time.Second
	// LeaseLife is how long others respect a lease that is not renewed.
	LeaseLife = time.Minute

	leaseRenewal = 5 * time.Second
	// leaseTrust is how long its holder relies on it. The rest is for the last step, and for times that are rounded.
	leaseTrust = LeaseLife - StepTimeout - 5*time.Second

	locksDir = ownDir + "/locks"
)

// lease is a lock on storage that has none: a file that its holder keeps
// writing. Each side writes its own before it looks for the other's, so at least
// one of them sees the other. Ages are by the storage's clock alone.
type lease struct {
	storage      driver.StorageDriver
	path         string
	trustedUntil atomic.Pointer[time.Time]
	stop         func()
}

func takeLease(ctx context.Context, v Volume, role Role) (Lock, error) {
	l := &lease{storage: v, path: locksDir + "/" + string(role) + "-" + rand.Text()}
	l.trustedUntil.Store(new(time.Now().Add(leaseTrust)))
	l.stop = every(leaseRenewal, l.renew)
	ctx, cancel := context.WithTimeout(ctx, leaseTrust)
	defer cancel()
	err := v.PutContent(ctx, l.path, []byte(role))
	if err == nil {
		err = l.checkRivals(ctx, v, role)
	}
	if err != nil {
		l.Release()
		return nil, err
	}
	return l, nil
}

func (l *lease) checkRivals(ctx context.Context, v Volume, role Role) error {
	own, err := v.Stat(ctx, l.path)
	if err != nil {
		return err
	}
	return v.Files(ctx, locksDir, func(f File) error {
		switch {
		case f.Path == l.path:
		case own.ModTime().Sub(f.Modified) > LeaseLife:
			_ = v.Delete(ctx, f.Path) // it counts for nothing either way
		case role == Collecting || !strings.HasPrefix(path.Base(f.Path), string(Pushing)):
			return ErrBusy
		}
		return nil
	})
}

// renew never revives a lease that has lapsed, since a rival may have come and gone.
func (l *lease) renew() {
	started := time.Now()
	ctx, cancel := context.WithDeadline(context.Background(), *l.trustedUntil.Load())
	defer cancel()
	if l.Held() && l.storage.PutContent(ctx, l.path, []byte("renewed")) == nil && l.Held() {
		l.trustedUntil.Store(new(started.Add(leaseTrust)))
	}
}

func (l *lease) Held() bool { return time.Now().Before(*l.trustedUntil.Load()) }

func (l *lease) Release() {
	l.stop()
	ctx, cancel := context.WithTimeout(context.Background(), leaseRenewal)
	defer cancel()
	_ = l.storage.Delete(ctx, l.path) // otherwise it lapses
}
