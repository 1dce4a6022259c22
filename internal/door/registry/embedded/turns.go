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
