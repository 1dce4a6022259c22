package embedded

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// pushLock keeps garbage collection away while a push may be under way. A push
// is many requests, and relies on the answers to the earlier ones, so the lock
// is held from the first until there has been none for the upload timeout.
type pushLock struct {
	volume volume.Volume
	quiet  time.Duration

	// turn guards the next three. It is a channel because it is held during calls to the volume, which a waiter may give up on.
	turn chan struct{}
	lock volume.Lock
	// failure answers for the volume until retry, so that many requests make one attempt.
	failure error
	retry   time.Time

	mu       sync.Mutex
	requests int
	last     time.Time
}

const lockRetry = 250 * time.Millisecond

func newPushLock(v volume.Volume, quiet time.Duration) *pushLock {
	return &pushLock{volume: v, quiet: quiet, turn: make(chan struct{}, 1)}
}

// enter waits a while for garbage collection to end, and then returns [volume.ErrBusy].
func (p *pushLock) enter(ctx context.Context) (leave func(), err error) {
	for deadline := time.Now().Add(turnPatience); ; {
		if err = p.tryEnter(ctx); err == nil {
			return func() { p.count(-1) }, nil
		}
		if !errors.Is(err, volume.ErrBusy) || time.Now().After(deadline) {
			return nil, err
		}
		select {
		case <-time.After(lockRetry):
		case <-ctx.Done():
			return nil, err
		}
	}
}

func (p *pushLock) tryEnter(ctx context.Context) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.lock != nil && !p.lock.Held() {
		p.release()
	}
	if p.lock == nil {
		if time.Now().Before(p.retry) {
			return p.failure
		}
		if p.lock, p.failure = p.volume.Lock(context.WithoutCancel(ctx), volume.Pushing); p.failure != nil {
			p.retry = time.Now().Add(lockRetry)
			return p.failure
		}
	}
	p.count(+1)
	return nil
}

func (p *pushLock) count(change int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests, p.last = p.requests+change, time.Now()
}

func (p *pushLock) releaseIfQuiet() {
	p.turn <- struct{}{}
	defer func() { <-p.turn }()
	p.mu.Lock()
	quiet := p.requests == 0 && time.Since(p.last) > p.quiet
	p.mu.Unlock()
	if quiet {
		p.release()
	}
}

func (p *pushLock) close() {
	p.turn <- struct{}{}
	defer func() { <-p.turn }()
	p.release()
}

func (p *pushLock) release() {
	if p.lock != nil {
		p.lock.Release()
		p.lock = nil
	}
}
