package oci

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/claimgate/claimgate/accesscontrol"
)

const (
	searchWidth = 8
	// maxNesting bounds indexes within indexes.
	maxNesting = 8
)

// search finds the tags that lead to the digest of a delete.
type search struct {
	v     *visit
	ctx   context.Context
	stop  context.CancelCauseFunc
	group errgroup.Group
	// holds maps the digests of manifests that were read to whether they need the digest.
	holds      sync.Map
	wantedBlob func() *answer

	mu sync.Mutex
	// named are tags of the manifest itself, and using those of images that need it.
	named, using []string
}

func newSearch(ctx context.Context, v *visit) *search {
	s := &search{v: v}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	s.wantedBlob = sync.OnceValue(func() *answer { return s.statBlob(v.digest) })
	s.group.SetLimit(searchWidth)
	return s
}

func (s *search) wait() error {
	defer s.stop(nil)
	return s.group.Wait()
}

// examine looks at what tag names, and if deep at all that this needs.
func (s *search) examine(tag string, deep bool) {
	s.group.Go(func() error {
		// Pushes are waiting, so it does not go on for a caller who has left.
		if err := cmp.Or(context.Cause(s.ctx), s.v.r.Context().Err()); err != nil {
			return fmt.Errorf("looking through the tags: %w", err)
		}
		m, found, err := s.resolve(tag)
		if err != nil || !found {
			return err
		}
		list, hit := &s.using, s.is(m.Digest)
		if hit && s.v.kind == routeManifest {
			list = &s.named
		} else if !hit && deep && (s.v.kind == routeBlob || m.mayBeIndex()) {
			hit, err = s.needs(m.Digest, 0)
		}
		if hit {
			s.mu.Lock()
			defer s.mu.Unlock()
			*list = append(*list, tag)
		}
		return err
	})
}

type descriptor struct{ MediaType, Digest string }

func (m descriptor) mayBeIndex() bool {
	return strings.Contains(m.MediaType, "index") || strings.Contains(m.MediaType, "list") || !strings.Contains(m.MediaType, "manifest")
}

// resolve returns what tag names. Its digest is the wanted one if it is the same content.
func (s *search) resolve(tag string) (m descriptor, found bool, err error) {
	a, err := s.fetch(http.MethodHead, tag)
	if a == nil {
		return m, false, err
	}
	m = descriptor{a.header.Get("Content-Type"), a.header.Get("Docker-Content-Digest")}
	if validDigest(m.Digest) && (s.v.kind != routeManifest || algorithmOf(m.Digest) == algorithmOf(s.v.digest)) {
		return m, true, nil
	}
	if a, err = s.fetch(http.MethodGet, tag); a == nil {
		return m, false, err
	}
	if s.isContent(a) {
		m.Digest = s.v.digest
	} else if !validDigest(m.Digest) {
		m.Digest = digestOf("sha256", a.body.Bytes())
	}
	return m, true, nil
}

// fetch returns nil for a manifest that the registry does not have.
func (s *search) fetch(method, reference string) (*answer, error) {
	a := s.v.ask(s.ctx, method, s.v.manifestPath(reference), "", accesscontrol.Delete)
	switch a.status {
	case http.StatusOK:
		return a, nil
	case http.StatusNotFound:
		return nil, nil
	}
	err := fmt.Errorf("the registry answered %d when asked for the manifest %s", a.status, reference)
	if a.status >= http.StatusTooManyRequests { // the other tags would fare no better
		s.stop(err)
	}
	return nil, err
}

// needs reports whether the manifest with that digest is the wanted content or refers to it, however
// indirectly. It goes by what each manifest holds, since an index can state a child's type wrongly.
func (s *search) needs(digest string, depth int) (bool, error) {
	if known, ok := s.holds.Load(digest); ok {
		return known.(bool), nil
	}
	if depth > maxNesting || !validDigest(digest) {
		return false, fmt.Errorf("an index has a malformed digest, or is nested deeper than the limit of %d", maxNesting)
	}
	a, err := s.fetch(http.MethodGet, digest)
	if a == nil {
		return false, err
	}
	var parts struct {
		Manifests, Layers, Blobs []descriptor
		Config                   descriptor
		FSLayers                 []struct{ BlobSum string }
	}
	if err := json.Unmarshal(a.body.Bytes(), &parts); err != nil {
		return false, fmt.Errorf("the manifest %s cannot be read: %w", digest, err)
	}
	blobs := slices.Concat(parts.Layers, parts.Blobs, []descriptor{parts.Config})
	for _, layer := range parts.FSLayers {
		blobs = append(blobs, descriptor{Digest: layer.BlobSum})
	}
	hit := s.isContent(a) || slices.ContainsFunc(blobs, func(blob descriptor) bool { return s.is(blob.Digest) || s.mayBeAlias(blob.Digest) })
	for _, child := range parts.Manifests {
		if hit = hit || s.is(child.Digest); hit {
			break
		}
		if hit, err = s.needs(child.Digest, depth+1); err != nil {
			return false, err
		}
	}
	s.holds.Store(digest, hit)
	return hit, nil
}

func (s *search) is(digest string) bool { return strings.EqualFold(digest, s.v.digest) }

func (s *search) isContent(a *answer) bool {
	return s.is(digestOf(algorithmOf(s.v.digest), a.body.Bytes()))
}

// mayBeAlias reports whether a blob that is named by another algorithm may be the wanted
// one. distribution keeps such a blob under its SHA-256 too, and loses it with either name.
func (s *search) mayBeAlias(digest string) bool {
	if s.v.kind != routeBlob || !validDigest(digest) || algorithmOf(digest) == algorithmOf(s.v.digest) {
		return false
	}
	wanted, other := s.wantedBlob(), s.statBlob(digest)
	if wanted.status == http.StatusNotFound || other.status == http.StatusNotFound {
		return false
	}
	if wanted.status != http.StatusOK || other.status != http.StatusOK {
		return true
	}
	x, y := wanted.header.Get("Docker-Content-Digest"), other.header.Get("Docker-Content-Digest")
	if validDigest(x) && algorithmOf(x) == algorithmOf(y) {
		return x == y
	}
	x, y = wanted.header.Get("Content-Length"), other.header.Get("Content-Length")
	return x == y || x == "" || y == ""
}

func (s *search) statBlob(digest string) *answer {
	return s.v.ask(s.ctx, http.MethodHead, "/v2/"+s.v.repository+"/blobs/"+digest, "", accesscontrol.Delete)
}

func algorithmOf(digest string) string {
	algorithm, _, _ := strings.Cut(digest, ":")
	return algorithm
}

// digestOf returns "" for an algorithm that it does not know.
func digestOf(algorithm string, content []byte) string {
	switch algorithm {
	case "sha256":
		return fmt.Sprintf("sha256:%x", sha256.Sum256(content))
	case "sha384":
		return fmt.Sprintf("sha384:%x", sha512.Sum384(content))
	case "sha512":
		return fmt.Sprintf("sha512:%x", sha512.Sum512(content))
	}
	return ""
}
