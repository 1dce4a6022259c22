package npm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
	"github.com/claimgate/claimgate/internal/door/npm/upload"
	"github.com/claimgate/claimgate/internal/door/publishing"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/trust"
)

const (
	readTimeout  = 5 * time.Minute
	writeTimeout = 15 * time.Minute
)

func (c *call) documentPath() string { return "/" + strings.Replace(c.name, "/", "%2f", 1) }

func (c *call) tagsPath() string { return "/-/package" + c.documentPath() + "/dist-tags" }

func (c *call) revisionPath() string {
	if c.revision == "" {
		return ""
	}
	return "/-rev/" + c.revision
}

func (c *call) failed(err error) *door.Problem { return c.BackendFailed(c.r, "registry", err) }

// request returns a request to the backend, with claimgate's own credential.
func (c *call) request(ctx context.Context, method, path string, header http.Header, body io.Reader) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.backend.URL.String()+path, body)
	if err != nil {
		return nil, err
	}
	req.Header = header
	header.Set("User-Agent", "claimgate")
	if credential := c.backend.Authorization(); credential != "" {
		header.Set("Authorization", credential)
	}
	return req, nil
}

// get returns an answer that is 200 or 304.
func (c *call) get(ctx context.Context, path string, header http.Header) (*http.Response, *door.Problem) {
	req, err := c.request(ctx, http.MethodGet, path, header, nil)
	if err != nil {
		return nil, c.failed(err)
	}
	resp, err := c.backend.Transport.RoundTrip(req)
	if err != nil {
		return nil, c.failed(err)
	}
	if resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusNotModified {
		return resp, nil
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(resp.Body, door.MaxBody)) // it only adds a reason
	return nil, c.refusal(backend.Answer{Status: resp.StatusCode, Header: resp.Header, Body: body})
}

func (c *call) currentDocument(ctx context.Context) ([]byte, *door.Problem) {
	resp, problem := c.get(ctx, c.documentPath()+"?write=true", http.Header{"Accept": {"application/json"}})
	if problem != nil {
		return nil, problem
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, upload.MaxDocumentBytes+1))
	if err != nil {
		return nil, c.failed(err)
	}
	if len(text) > upload.MaxDocumentBytes {
		return nil, door.Problemf(http.StatusRequestEntityTooLarge, "the package's document is larger than the limit of %s", upload.Size(upload.MaxDocumentBytes))
	}
	return text, nil
}

// refusal words the backend's no for the caller.
func (c *call) refusal(answer backend.Answer) *door.Problem {
	reason := cmp.Or(publishing.Reason(c.backend, "", answer), http.StatusText(answer.Status))
	switch {
	case answer.Status == http.StatusUnauthorized:
		return c.failed(fmt.Errorf("the registry refused the credential in npm.backend: %s", reason))
	case answer.Status < http.StatusBadRequest:
		return c.failed(fmt.Errorf("the registry answered %d; its credential follows no redirect", answer.Status))
	case answer.Status != http.StatusNotFound:
		c.BackendRefused(c.r, answer.Status, reason)
	}
	if wait := answer.Header.Get("Retry-After"); wait != "" {
		c.w.Header().Set("Retry-After", wait)
	}
	return door.Problemf(answer.Status, "the registry says: %s", reason)
}

// alone runs one write to the package at a time, across replicas. A version that
// came between the read and the write of a change would be deleted by it.
func (c *call) alone(write func(context.Context) *door.Problem) *door.Problem {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.r.Context()), writeTimeout)
	defer cancel()
	// A caller who leaves ends only the wait. The backend may go on with a write, which must keep its turn until the answer.
	stopWatching := context.AfterFunc(c.r.Context(), cancel)
	held, unlock, err := c.Store.Lock(ctx, "npm "+trust.Fold(c.name))
	stopWatching()
	if err == nil {
		defer unlock()
		err = c.r.Context().Err()
	}
	if err != nil {
		return c.Refused(c.w, c.r, audit.Record{Action: c.r.Method, Repository: c.name}, apikey.StoreDown(err))
	}
	return write(held)
}

// write sends a checked request with the caller's method, and answers the caller.
func (c *call) write(ctx context.Context, path string, body io.Reader, length int64) *door.Problem {
	problem := c.forward(ctx, path, body, length)
	if problem != nil {
		c.key.Failed(c.r, problem)
	}
	return problem
}

func (c *call) forward(ctx context.Context, path string, body io.Reader, length int64) *door.Problem {
	req, err := c.request(ctx, c.r.Method, path, http.Header{"Accept": {"application/json"}, "Content-Type": {"application/json"}}, body)
	if err != nil {
		return c.failed(err)
	}
	req.ContentLength = length
	switch answer, err := (backend.Caller{Transport: c.backend.Transport}).Do(req); {
	case err != nil:
		return c.failed(errors.Join(err, context.Cause(ctx)))
	case answer.Status/100 != 2:
		return c.refusal(answer)
	default:
		return c.done(answer.Status)
	}
}

func (c *call) done(status int) *door.Problem {
	door.WriteJSON(c.w, status, map[string]bool{"ok": true, "success": true})
	return nil
}
