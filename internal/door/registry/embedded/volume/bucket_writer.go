package volume

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/distribution/distribution/v3/registry/storage/driver"
)

// Writer implements [driver.StorageDriver]. To append after a short part, the
// driver completes the multipart upload and begins another from the object that
// this gives. If its process dies in between, the bytes that were acknowledged
// are only in that object, where the driver does not look. This does.
func (b *Bucket) Writer(ctx context.Context, file string, resume bool) (driver.FileWriter, error) {
	writer, err := b.StorageDriver.Writer(ctx, file, resume)
	if !resume || Absent(err) || err == nil && writer.Size() > 0 {
		return writer, err
	}
	object, statErr := b.Stat(ctx, file)
	switch {
	case IgnoreAbsent(statErr) != nil:
		return nil, statErr
	case statErr != nil || object.Size() == 0:
		return writer, err
	case err != nil && !strings.Contains(err.Error(), "append to zero-size path"): // its words for an object with no upload
		return nil, err
	}
	return &refiller{ctx: ctx, storage: b.StorageDriver, file: file, size: object.Size(), writer: writer}, nil
}

// refiller continues an upload from its completed object. It changes nothing
// until it is written to, since the process that it stands in for may be alive.
type refiller struct {
	ctx     context.Context
	storage driver.StorageDriver
	file    string
	size    int64
	// writer is empty or nil until filled.
	writer driver.FileWriter
	filled bool
}

func (r *refiller) fill() (err error) {
	if r.filled {
		return nil
	}
	if r.writer == nil {
		if r.writer, err = r.storage.Writer(r.ctx, r.file, false); err != nil {
			return err
		}
	}
	object, err := r.storage.Reader(r.ctx, r.file, 0)
	if err != nil {
		return err
	}
	r.filled = true
	_, err = io.Copy(r.writer, object)
	return errors.Join(err, object.Close())
}

func (r *refiller) Write(p []byte) (int, error) {
	if err := r.fill(); err != nil {
		return 0, err
	}
	return r.writer.Write(p)
}

func (r *refiller) Commit(ctx context.Context) error {
	if err := r.fill(); err != nil {
		return err
	}
	return r.writer.Commit(ctx)
}

func (r *refiller) Size() int64 {
	if r.filled {
		return r.writer.Size()
	}
	return r.size
}

func (r *refiller) Cancel(ctx context.Context) error {
	if r.writer == nil {
		return nil
	}
	return r.writer.Cancel(ctx)
}

func (r *refiller) Close() error {
	if r.writer == nil {
		return nil
	}
	return r.writer.Close()
}
