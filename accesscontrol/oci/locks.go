package oci

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
	"time"
)

const (
	// turnTimeout bounds a change to tags: the wait for its locks, the questions and the write itself.
	turnTimeout = time.Minute
	// wholeTurnTimeout is for a delete by digest, for which a registry may read every tag.
	wholeTurnTimeout = 5 * time.Minute
	// A repository's tags are spread over this many locks. So pushes seldom wait for
	// each other, and a delete by digest can hold off tags that it does not know of.
	// Replicas must agree on the number and on the hash.
	lockCount = 64
)

var errNoTurn = errors.New("the lock for changing tags is not available")

// takeTurn locks the tags, or with none all of the repository's, until done is called.
func (v *visit) takeTurn(tags ...string) (held context.Context, done func(), err error) {
	var wanted [lockCount]bool
	for _, tag := range tags {
		wanted[crc32.ChecksumIEEE([]byte(tag))%lockCount] = true
	}
	var names []string
	for i := range wanted {
		if wanted[i] || len(tags) == 0 {
			names = append(names, fmt.Sprintf("tags %s %d", v.repository, i))
		}
	}
	timeout := turnTimeout
	if len(tags) == 0 {
		timeout = wholeTurnTimeout
	}
	// A caller who hangs up must not free the locks while the registry is still writing.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(v.r.Context()), timeout)
	held, unlock, err := v.cfg.Lock(ctx, names...)
	if err != nil {
		cancel()
		return nil, nil, fmt.Errorf("%w: %w", errNoTurn, err)
	}
	return held, func() {
		unlock()
		cancel()
	}, nil
}

// processLocks belongs to the process, because a guard is replaced on every reload while its pushes go on.
var processLocks = lockTable{held: map[string]chan struct{}{}}

type lockTable struct {
	mu   sync.Mutex
	held map[string]chan struct{} // closed on release
}

func (t *lockTable) lock(ctx context.Context, names ...string) (held context.Context, unlock func(), err error) {
	names = slices.Sorted(slices.Values(names)) // so that two callers cannot wait for each other
	for i, name := range names {
		if err := t.take(ctx, name); err != nil {
			t.release(names[:i])
			return nil, nil, err
		}
	}
	return ctx, func() { t.release(names) }, nil
}

func (t *lockTable) take(ctx context.Context, name string) error {
	for {
		t.mu.Lock()
		released, taken := t.held[name]
		if !taken {
			t.held[name] = make(chan struct{})
		}
		t.mu.Unlock()
		if !taken {
			return nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (t *lockTable) release(names []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, name := range names {
		close(t.held[name])
		delete(t.held, name)
	}
}
