package embedded

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/distribution/distribution/v3"
	"github.com/opencontainers/go-digest"

	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

const blobType = "application/octet-stream"

var (
	blobLife   = []string{"max-age=31536000"}
	blobRanges = []string{"bytes"}
)

func (c *call) serveBlob(ctx context.Context, text string) error {
	d, err := parseDigest(text)
	if err != nil {
		return err
	}
	switch c.r.Method {
	case http.MethodHead:
		return c.findBlob(ctx, d)
	case http.MethodGet:
		return orUnknown(c.getBlob(ctx, d), errBlobUnknown)
	case http.MethodDelete:
		return c.deleteBlob(ctx, d)
	}
	return errUnsupported
}

// findBlob answers a HEAD, which is how a push learns that it can leave a blob out. The guard marks those that are part of none.
func (c *call) findBlob(ctx context.Context, d digest.Digest) error {
	if c.r.Header.Get(oci.AskHeader) == "" {
		leave, err := c.pushes.enter(ctx)
		if err == nil {
			defer leave()
		} else if errors.Is(err, volume.ErrBusy) { // a volume that cannot be locked at all takes no push
			return err
		}
	}
	return orUnknown(c.getBlob(ctx, d), errBlobUnknown)
}

func (c *call) getBlob(ctx context.Context, d digest.Digest) error {
	key, link := contentKey{digest: d}, c.repository.Layer(d)
	if cached, ok := c.contents.get(key); ok {
		err := c.volume.Has(ctx, link)
		if err == nil {
			c.sendSmall(cached)
		}
		return err
	}
	target, err := c.volume.Link(ctx, link)
	if err != nil {
		return err
	}
	path := volume.BlobData(target)
	if c.redirect && c.r.Method == http.MethodGet {
		return c.redirectTo(path)
	}
	info, err := c.volume.Stat(ctx, path)
	if err != nil {
		return err
	}
	if info.Size() > maxCachedBytes || c.r.Method == http.MethodHead {
		return c.streamBlob(ctx, d, path, info.Size())
	}
	body, err := c.volume.GetContent(ctx, path)
	if err == nil {
		c.sendSmall(c.contents.add(key, blobType, body))
	}
	return err
}

func (c *call) redirectTo(path string) error {
	location, err := c.volume.RedirectURL(c.r, path)
	if err == nil {
		c.w.Header().Set("Location", location)
		c.w.WriteHeader(http.StatusTemporaryRedirect)
	}
	return err
}

func (c *call) sendSmall(blob *content) {
	if asked := c.r.Header; asked["Range"] != nil || asked["If-None-Match"] != nil || asked["If-Match"] != nil {
		c.sendPart(blob, bytes.NewReader(blob.body))
		return
	}
	header := c.w.Header()
	header["Cache-Control"], header["Accept-Ranges"] = blobLife, blobRanges
	blob.send(c.w, c.r)
}

// sendPart answers with what the request's range and conditions ask of body.
func (c *call) sendPart(blob *content, body io.ReadSeeker) {
	blob.setHeaders(c.w.Header())
	c.w.Header()["Cache-Control"] = blobLife
	http.ServeContent(c.w, c.r, "", time.Time{}, body)
}

func (c *call) streamBlob(ctx context.Context, d digest.Digest, path string, size int64) error {
	if strings.Contains(c.r.Header.Get("Range"), ",") {
		// ServeContent would read several ranges in a goroutine that can outlive it. A server may send the whole instead.
		c.r = c.r.Clone(ctx)
		c.r.Header.Del("Range")
	}
	blob := describeContent(d, blobType, size)
	reader := &blobReader{size: size, open: func(offset int64) (io.ReadCloser, error) { return c.volume.Reader(ctx, path, offset) }}
	defer reader.close()
	if c.r.Method == http.MethodGet && (!c.shared || c.r.Header["Range"] == nil) {
		// Opened before the answer begins, a failure can still be reported.
		if err := reader.reopen(); err != nil {
			return err
		}
		if file, ok := reader.stream.(io.ReadSeeker); ok {
			c.sendPart(blob, file) // the kernel sends a file without a copy
			return nil
		}
	}
	if c.sendPart(blob, reader); reader.err != nil {
		c.logFailure(reader.err)
	}
	return nil
}

// blobReader makes a stream seekable by opening it anew. distribution's own takes 4 MiB for each pull.
type blobReader struct {
	open   func(offset int64) (io.ReadCloser, error)
	stream io.ReadCloser
	// position is the stream's, and wanted where the next read begins.
	size, position, wanted int64
	err                    error
}

func (b *blobReader) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += b.wanted
	case io.SeekEnd:
		offset += b.size
	}
	b.wanted = offset
	return offset, nil
}

func (b *blobReader) Read(p []byte) (int, error) {
	if b.stream == nil || b.position != b.wanted {
		if b.err = b.reopen(); b.err != nil {
			return 0, b.err
		}
	}
	n, err := b.stream.Read(p)
	b.position += int64(n)
	b.wanted = b.position
	if !errors.Is(err, io.EOF) {
		b.err = err
	}
	return n, err
}

func (b *blobReader) reopen() (err error) {
	b.close()
	b.stream, err = b.open(b.wanted)
	b.position = b.wanted
	return err
}

func (b *blobReader) close() {
	if b.stream != nil {
		b.stream.Close()
	}
}

func (c *call) blobs(ctx context.Context, repository volume.Repository) (distribution.BlobStore, error) {
	engine, err := c.engine(ctx, c.volume, repository)
	if err != nil {
		return nil, err
	}
	return engine.Blobs(ctx), nil
}

func (c *call) deleteBlob(ctx context.Context, d digest.Digest) error {
	blobs, err := c.blobs(ctx, c.repository)
	if err != nil {
		return err
	}
	switch err := blobs.Delete(ctx, d); {
	case errors.Is(err, distribution.ErrBlobUnknown):
		return errBlobUnknown
	case err != nil:
		return orUnknown(err, errBlobUnknown)
	}
	c.w.WriteHeader(http.StatusAccepted)
	return nil
}

// mount links the blob d of another repository into this one, if it is there.
// distribution's own mount would link a SHA-512 digest to content that it keeps under SHA-256.
func (c *call) mount(ctx context.Context, source volume.Repository, d digest.Digest) (mounted bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, volume.StepTimeout)
	defer cancel()
	blobs, err := c.blobs(ctx, source)
	if err != nil {
		return false, err
	}
	stored, err := blobs.Stat(ctx, d)
	if errors.Is(err, distribution.ErrBlobUnknown) {
		return false, nil
	}
	if err == nil {
		err = c.volume.PutContent(ctx, c.repository.Layer(d), []byte(stored.Digest))
	}
	return err == nil, err
}
