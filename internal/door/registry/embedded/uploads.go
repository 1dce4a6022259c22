package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/distribution/distribution/v3"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// An upload's state is all in the volume, so it goes on after a restart and at any replica.

func (c *call) startUpload(ctx context.Context) error {
	query := c.r.URL.Query()
	var whole digest.Digest // of a blob that comes with this request
	if query.Has("digest") {
		d, err := parseDigest(query.Get("digest"))
		if err != nil {
			return err
		}
		if c.r.ContentLength != 0 || d == d.Algorithm().FromBytes(nil) {
			whole = d
		}
	}
	leave, err := c.pushes.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	if d, ok := volume.ParseDigest(query.Get("mount")); ok && accesscontrol.ValidRepository(query.Get("from")) {
		mounted, err := c.mount(ctx, volume.Repository(query.Get("from")), d)
		if mounted {
			c.created("blobs", d)
		}
		if mounted || err != nil {
			return err
		}
	}
	var body io.Reader = http.NoBody
	if whole != "" {
		free, err := c.slots.take(ctx)
		if err != nil {
			return err
		}
		defer free()
		body = c.r.Body
	}
	ctx = uploadContext(ctx)
	blobs, err := c.blobs(ctx, c.repository)
	if err != nil {
		return err
	}
	writer, err := blobs.Create(ctx)
	if err != nil {
		return err
	}
	upload := volume.Upload{Repository: c.repository, ID: writer.ID()}
	end, err := c.uploads.take(ctx, upload)
	if err != nil {
		return errors.Join(err, writer.Close())
	}
	defer end()
	err = c.write(ctx, writer, body, whole)
	if errors.Is(err, errBodyBroken) { // nobody knows where to go on with it
		c.discard(ctx, upload)
	}
	return err
}

// uploadContext lets a write end in order when its caller has gone, so that it can be resumed.
func uploadContext(ctx context.Context) context.Context {
	return volume.PinVersion(context.WithoutCancel(ctx))
}

func (c *call) serveUpload(ctx context.Context, id string) error {
	if !validElement(id) {
		return errUploadUnknown
	}
	upload := volume.Upload{Repository: c.repository, ID: id}
	switch c.r.Method {
	case http.MethodGet, http.MethodHead:
		writer, err := c.resume(ctx, id)
		if err != nil {
			return err
		}
		c.describeUpload(writer)
		c.w.WriteHeader(http.StatusNoContent)
		_ = writer.Close() // nothing was written
		return nil
	case http.MethodPatch:
		return c.continueUpload(ctx, upload, "")
	case http.MethodPut:
		d, err := parseDigest(c.r.URL.Query().Get("digest"))
		if err != nil {
			return err
		}
		return c.continueUpload(ctx, upload, d)
	case http.MethodDelete:
		return c.cancelUpload(ctx, upload)
	}
	return errUnsupported
}

func (c *call) resume(ctx context.Context, id string) (distribution.BlobWriter, error) {
	blobs, err := c.blobs(ctx, c.repository)
	if err != nil {
		return nil, err
	}
	writer, err := blobs.Resume(ctx, id)
	if errors.Is(err, distribution.ErrBlobUploadUnknown) {
		return nil, errUploadUnknown
	}
	return writer, orUnknown(err, errUploadUnknown)
}

func (c *call) continueUpload(ctx context.Context, upload volume.Upload, final digest.Digest) error {
	end, err := c.uploads.take(ctx, upload)
	if err != nil {
		return err
	}
	defer end()
	leave, err := c.pushes.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	free, err := c.slots.take(ctx)
	if err != nil {
		return err
	}
	defer free()
	ctx = uploadContext(ctx)
	writer, err := c.resume(ctx, upload.ID)
	if err != nil {
		return err
	}
	if err := c.checkRange(writer.Size()); err != nil {
		c.describeUpload(writer)
		_ = writer.Close() // nothing was written
		return err
	}
	return c.write(ctx, writer, c.r.Body, final)
}

// checkRange makes sure that the body continues an upload of the given size. Without
// Content-Range, the offset in the upload's location keeps a repeated request from adding its bytes twice.
func (c *call) checkRange(size int64) error {
	start, hasStart := c.r.URL.Query().Get("offset"), c.r.URL.Query().Has("offset")
	if text := c.r.Header.Get("Content-Range"); text != "" {
		first, last, _ := strings.Cut(text, "-")
		from, errFrom := strconv.ParseInt(first, 10, 64)
		to, errTo := strconv.ParseInt(last, 10, 64)
		if errFrom != nil || errTo != nil || to < from-1 {
			return refuse(http.StatusRequestedRangeNotSatisfiable, "RANGE_INVALID", "Content-Range must be FIRST-LAST, such as 0-1023")
		}
		if from == size && c.r.ContentLength >= 0 && c.r.ContentLength != to-from+1 {
			return refuse(http.StatusBadRequest, "SIZE_INVALID", "Content-Length does not match Content-Range")
		}
		start, hasStart = strconv.FormatInt(from, 10), true
	}
	if hasStart && start != strconv.FormatInt(size, 10) {
		return refuse(http.StatusRequestedRangeNotSatisfiable, "RANGE_INVALID", "the upload holds %d bytes, and must go on from there", size)
	}
	return nil
}

var errBodyBroken = refuse(http.StatusBadRequest, "BLOB_UPLOAD_INVALID", "the body broke off; ask the upload's location how much has arrived")

// write adds body to the upload, completes it if final is set, closes writer and answers.
// An upload whose body broke off can be resumed. After any other failure it is gone.
func (c *call) write(ctx context.Context, writer distribution.BlobWriter, body io.Reader, final digest.Digest) error {
	upload := volume.Upload{Repository: c.repository, ID: writer.ID()}
	done := c.volume.Attend(ctx, upload, c.houseInterval())
	source := &watchedReader{Reader: body}
	_, err := writer.ReadFrom(source)
	switch {
	case source.err != nil:
		if err = writer.Close(); err == nil {
			done(false)
			return errBodyBroken
		}
	case err == nil && final == "":
		err = writer.Close()
	case err == nil:
		err = c.commit(ctx, writer, final)
	}
	done(err == nil && final != "")
	switch {
	case err != nil:
		_ = writer.Cancel(ctx) // it closes the file; discard sees to the rest
		c.discard(ctx, upload)
	case final != "":
		c.created("blobs", final)
	default:
		c.describeUpload(writer)
		c.w.WriteHeader(http.StatusAccepted)
	}
	return err
}

func (c *call) commit(ctx context.Context, writer distribution.BlobWriter, d digest.Digest) error {
	// A lease may have lapsed during a long body.
	leave, err := c.pushes.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	_, err = writer.Commit(ctx, v1.Descriptor{Digest: d})
	if _, mismatch := errors.AsType[distribution.ErrBlobInvalidDigest](err); mismatch || errors.Is(err, distribution.ErrBlobInvalidLength) {
		return refuse(http.StatusBadRequest, "DIGEST_INVALID", "the uploaded content does not match the digest")
	}
	return err
}

func (c *call) discard(ctx context.Context, upload volume.Upload) {
	if err := c.volume.Discard(ctx, upload); err != nil {
		c.logFailure(err) // it is tried again when the upload expires
	}
}

func (c *call) cancelUpload(ctx context.Context, upload volume.Upload) error {
	end, err := c.uploads.take(ctx, upload)
	if err != nil {
		return err
	}
	defer end()
	if err := c.volume.Has(ctx, upload.Start()); err != nil {
		return orUnknown(err, errUploadUnknown)
	}
	if err := c.volume.Discard(context.WithoutCancel(ctx), upload); err != nil {
		return err
	}
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}

func (c *call) describeUpload(writer distribution.BlobWriter) {
	header := c.w.Header()
	header.Set("Docker-Upload-UUID", writer.ID())
	header.Set("Location", fmt.Sprintf("/v2/%s/blobs/uploads/%s?offset=%d", c.repository, writer.ID(), writer.Size()))
	header.Set("Range", fmt.Sprintf("0-%d", max(writer.Size()-1, 0)))
}

// watchedReader tells a failure of the body from one of the storage.
type watchedReader struct {
	io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if !errors.Is(err, io.EOF) {
		w.err = err
	}
	return n, err
}
