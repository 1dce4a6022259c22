package embedded

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// turnPatience is how long a request waits for another on the same upload, or for garbage collection.
const turnPatience = 20 * time.Second

// uploadTurns lets one request at a time write to an upload. Two could store other bytes than were hashed.
type uploadTurns struct {
	taken sync.Map // volume.Upload to a channel that is closed when the turn ends
}

// try takes the turn at upload, or returns a channel that is closed when it is free.
func (t *uploadTurns) try(upload volume.Upload) (end func(), busy <-chan struct{}) {
	ended := make(chan struct{})
	if other, taken := t.taken.LoadOrStore(upload, ended); taken {
		return nil, other.(chan struct{})
	}
	return func() {
		t.taken.Delete(upload)
		close(ended)
	}, nil
}

func (t *uploadTurns) take(ctx context.Context, upload volume.Upload) (end func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, turnPatience)
	defer cancel()
	for {
		end, busy := t.try(upload)
		if end != nil {
			return end, nil
		}
		select {
		case <-busy:
		case <-ctx.Done():
			return nil, refuse(http.StatusConflict, "BLOB_UPLOAD_INVALID", "another request is still writing to this upload")
		}
	}
}

const (
	// chunkMemory is what the writes to a bucket may hold at once, unless that is less than minWrites chunks.
	chunkMemory = 40 << 20
	minWrites   = 4
	// slotPatience is long, since the writes ahead may be whole layers.
	slotPatience = 2 * time.Minute
)

// writeSlots bounds the requests that write to uploads at once, since in a bucket each holds a chunk in memory. It is nil for a directory.
type writeSlots chan struct{}

func newWriteSlots(d *Driver) writeSlots {
	if d == nil {
		return nil
	}
	return make(writeSlots, max(minWrites, chunkMemory/d.chunkSize()))
}

func (s writeSlots) take(ctx context.Context) (free func(), err error) {
	if s == nil {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, slotPatience)
	defer cancel()
	select {
	case s <- struct{}{}:
		return func() { <-s }, nil
	case <-ctx.Done():
		return nil, unavailable("this server is at its limit of %d uploads at once; nothing was written, so try again", cap(s))
	}
}

// expireUploads frees the uploads that have been idle for the timeout.
func (g *Registry) expireUploads(ctx context.Context) error {
	idleSince := time.Now().Add(-g.uploadTimeout)
	uploads, err := g.volume.Uploads(ctx)
	for upload, active := range uploads {
		if active.After(idleSince) {
			continue
		}
		if end, _ := g.uploads.try(upload); end != nil {
			err = errors.Join(err, g.volume.Discard(ctx, upload))
			end()
		}
	}
	return err
}
