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
	holds sync.Map

	mu sync.Mutex
	// named are tags of the manifest itself, and using those of images that need it.
	named, using []string
}

func newSearch(ctx context.Context, v *visit) *search {
	s := &search{v: v}
	s.ctx, s.stop = context.WithCancelCause(ctx)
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
		list, hit := &s.using, strings.EqualFold(m.Digest, s.v.digest)
		if hit && s.v.kind == routeManifest {
			list = &s.named
		} else if !hit && deep {
			hit, err = s.needs(m, 0)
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

// resolve returns what tag names. Its digest is the wanted one if it is the same content.
func (s *search) resolve(tag string) (m descriptor, found bool, err error) {
	a, err := s.fetch(http.MethodHead, tag)
	if a == nil {
		return m, false, err
	}
	m = descriptor{a.header.Get("Content-Type"), a.header.Get("Docker-Content-Digest")}
	algorithm, _, _ := strings.Cut(s.v.digest, ":")
	if validDigest(m.Digest) && (s.v.kind != routeManifest || strings.HasPrefix(m.Digest, algorithm+":")) {
		return m, true, nil
	}
	if a, err = s.fetch(http.MethodGet, tag); a == nil {
		return m, false, err
	}
	if strings.EqualFold(digestOf(algorithm, a.body.Bytes()), s.v.digest) {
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

// needs reports whether the manifest m refers to the digest, however indirectly.
func (s *search) needs(m descriptor, depth int) (bool, error) {
	mayBeIndex := strings.Contains(m.MediaType, "index") || strings.Contains(m.MediaType, "list") || !strings.Contains(m.MediaType, "manifest")
	if s.v.kind == routeManifest && !mayBeIndex {
		return false, nil
	}
	if known, ok := s.holds.Load(m.Digest); ok {
		return known.(bool), nil
	}
	if depth > maxNesting || !validDigest(m.Digest) {
		return false, fmt.Errorf("an index has a malformed digest, or is nested deeper than the limit of %d", maxNesting)
	}
	a, err := s.fetch(http.MethodGet, m.Digest)
	if a == nil {
		return false, err
	}
	var parts struct {
		Manifests, Layers, Blobs []descriptor
		Config                   descriptor
		FSLayers                 []struct{ BlobSum string }
	}
	if err := json.Unmarshal(a.body.Bytes(), &parts); err != nil {
		return false, fmt.Errorf("the manifest %s cannot be read: %w", m.Digest, err)
	}
	all := slices.Concat(parts.Manifests, parts.Layers, parts.Blobs, []descriptor{parts.Config})
	for _, layer := range parts.FSLayers {
		all = append(all, descriptor{Digest: layer.BlobSum})
	}
	hit := slices.ContainsFunc(all, func(part descriptor) bool { return strings.EqualFold(part.Digest, s.v.digest) })
	for i := 0; !hit && i < len(parts.Manifests); i++ {
		if hit, err = s.needs(parts.Manifests[i], depth+1); err != nil {
			return false, err
		}
	}
	s.holds.Store(m.Digest, hit)
	return hit, nil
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
