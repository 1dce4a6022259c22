package oci

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
)

const (
	maxManifestBytes = 4 << 20
	// tagWriteTimeout bounds a tag write from when it has its body: the wait for its locks and the write itself.
	tagWriteTimeout = time.Minute
)

// manifestTypes must be complete: a registry answers 404 for a manifest of a type that the client does not accept.
var manifestTypes = []string{
	"application/vnd.oci.image.manifest.v1+json",
	"application/vnd.oci.image.index.v1+json",
	"application/vnd.oci.artifact.manifest.v1+json",
	"application/vnd.docker.distribution.manifest.v2+json",
	"application/vnd.docker.distribution.manifest.list.v2+json",
	"application/vnd.docker.distribution.manifest.v1+prettyjws",
	"*/*",
}

func (v *visit) decideTag(tag string) (create, update Event) {
	return v.decide(accesscontrol.Create, v.repository, tag), v.decide(accesscontrol.Update, v.repository, tag)
}

// authorizeTags decides each tag as create or update, by what registry says of
// it. With a nil registry it needs both.
func (v *visit) authorizeTags(registry http.Handler) *Refusal {
	granted := make([]Event, 0, len(v.tags))
	for _, tag := range v.tags {
		e, update := v.decideTag(tag)
		switch {
		case registry == nil:
			if e.Decision.Allowed {
				e = update
			}
		case e.Decision.Allowed || update.Decision.Allowed:
			exists, err := v.tagExists(registry, tag)
			if exists {
				e = update
			}
			e.Err = err
		}
		if e.Err != nil || !e.Decision.Allowed {
			return v.conclude(e)
		}
		granted = append(granted, e)
	}
	for _, e := range granted {
		v.cfg.Observe(v.r, e)
	}
	return nil
}

func (v *visit) tagExists(registry http.Handler, tag string) (bool, error) {
	answer := v.ask(registry, http.MethodHead, "/v2/"+v.repository+"/manifests/"+tag, "", http.Header{"Accept": manifestTypes})
	switch answer.status {
	case http.StatusOK:
		return true, nil
	case http.StatusNotFound:
		return false, nil
	}
	return false, fmt.Errorf("the registry answered %d when asked whether the tag exists", answer.status)
}

// pushTags holds the tags' locks from the question to the end of the write, so
// that of two racing pushes the second sees the first one's tag.
func (v *visit) pushTags(w http.ResponseWriter, registry http.Handler) *Refusal {
	// Only a caller who may write can make us buffer a body or take a lock.
	for _, tag := range v.tags {
		if create, update := v.decideTag(tag); !create.Decision.Allowed && !update.Decision.Allowed {
			if create.Decision.Message == "" && update.Decision.Message != "" {
				return v.conclude(update)
			}
			return v.conclude(create)
		}
	}
	// The body comes first, so that a slow sender holds no lock.
	body, err := io.ReadAll(io.LimitReader(v.r.Body, maxManifestBytes+1))
	if err != nil {
		return refuse(http.StatusBadRequest, "MANIFEST_INVALID", "the manifest could not be read")
	}
	if len(body) > maxManifestBytes {
		return refuse(http.StatusRequestEntityTooLarge, "MANIFEST_INVALID", "the manifest is larger than the limit of 4 MiB")
	}
	// A caller who hangs up must not free the locks while the registry is still writing.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(v.r.Context()), tagWriteTimeout)
	defer cancel()
	for _, tag := range v.tags { // sorted, so two pushes cannot wait for each other
		unlock, ok := tagLocks.lock(ctx, v.repository+":"+tag)
		if !ok {
			return v.conclude(Event{Identity: v.id, Action: v.actionName(), Repository: v.repository, Reference: tag, Err: ctx.Err()})
		}
		defer unlock()
	}
	if refusal := v.authorizeTags(registry); refusal != nil {
		return refusal
	}
	next := v.passOn(ctx)
	next.ContentLength, next.TransferEncoding = int64(len(body)), nil
	next.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	next.Body = io.NopCloser(bytes.NewReader(body))
	registry.ServeHTTP(w, next)
	return nil
}

// tagLocks belongs to the process, because a guard is replaced on every reload while its pushes go on.
var tagLocks = lockTable{held: map[string]chan struct{}{}}

type lockTable struct {
	mu   sync.Mutex
	held map[string]chan struct{} // closed on release
}

func (t *lockTable) lock(ctx context.Context, name string) (unlock func(), ok bool) {
	for {
		t.mu.Lock()
		released, taken := t.held[name]
		if !taken {
			released = make(chan struct{})
			t.held[name] = released
			t.mu.Unlock()
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.held, name)
				close(released)
			}, true
		}
		t.mu.Unlock()
		select {
		case <-released:
		case <-ctx.Done():
			return nil, false
		}
	}
}
