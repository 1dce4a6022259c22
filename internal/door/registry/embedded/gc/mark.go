package gc

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// node is a manifest, with the digests that it names.
type node struct {
	content, subject digest.Digest
	references       []digest.Digest
}

func (c *collection) planRepository(ctx context.Context, in *inventory) error {
	if in == nil {
		return nil
	}
	if err := c.mark(ctx, in); err != nil {
		return fmt.Errorf("repository %s: %w", in.name, err)
	}
	return nil
}

func (c *collection) mark(ctx context.Context, in *inventory) error {
	manifests, err := c.readManifests(ctx, in)
	if err != nil {
		return err
	}
	roots, err := c.readTags(ctx, in, manifests)
	if err != nil {
		return err
	}
	if uploading := c.planUploads(in); uploading {
		// The children of an index are pushed first, and have no tag until it comes.
		for d, pushed := range in.revisions {
			if pushed.After(c.recent) {
				roots = append(roots, d)
			}
		}
	}
	reached := reach(roots, manifests)
	report := Repository{Name: string(in.name), Manifests: len(manifests)}
	dead, err := c.readDeleted(ctx, in)
	if err != nil {
		return err
	}
	for _, d := range slices.Sorted(maps.Keys(manifests)) {
		if reached[d] {
			continue
		}
		if report.Untagged = append(report.Untagged, d); c.DeleteUntagged {
			dead, in.deleted = append(dead, manifests[d]), append(in.deleted, d)
			delete(manifests, d)
		}
	}
	c.result.Untagged += len(report.Untagged)
	c.planManifests(in, manifests)
	if err := c.planLayers(ctx, in, slices.Collect(maps.Values(manifests)), dead); err != nil {
		return err
	}
	c.Scanned(report)
	return nil
}

// target returns the content that a link names. Only links for other algorithms than distribution's own are aliases.
func (c *collection) target(ctx context.Context, link string, d digest.Digest) (digest.Digest, error) {
	if d.Algorithm() == digest.Canonical {
		return d, nil
	}
	return c.volume.Link(ctx, link)
}

func (c *collection) readNode(ctx context.Context, link string, d digest.Digest) (*node, error) {
	content, err := c.target(ctx, link, d)
	if err != nil {
		return nil, err
	}
	m, _, err := volume.ReadManifest(ctx, c.volume, content)
	if err != nil {
		return nil, err
	}
	n := &node{content: content, references: []digest.Digest{m.Config.Digest}}
	n.subject, _ = m.SubjectDigest()
	for _, descriptor := range slices.Concat(m.Layers, m.Manifests) {
		n.references = append(n.references, descriptor.Digest)
	}
	return n, nil
}

// readManifests fails at one that it cannot read, since there is no telling what that one needs.
func (c *collection) readManifests(ctx context.Context, in *inventory) (map[digest.Digest]*node, error) {
	digests := slices.Collect(maps.Keys(in.revisions))
	nodes := make([]*node, len(digests))
	err := volume.Each(ctx, len(digests), func(ctx context.Context, i int) (err error) {
		if nodes[i], err = c.readNode(ctx, in.name.Revision(digests[i]), digests[i]); err != nil {
			return fmt.Errorf("the manifest %s cannot be read (%w); restore it, or delete it through the registry", digests[i], err)
		}
		return nil
	})
	manifests := make(map[digest.Digest]*node, len(digests))
	for i, d := range digests {
		manifests[d] = nodes[i]
	}
	return manifests, err
}

// readDeleted returns those of the deleted manifests that can still be read. The layers of the others go by their age.
func (c *collection) readDeleted(ctx context.Context, in *inventory) ([]*node, error) {
	nodes := make([]*node, len(in.deleted))
	err := volume.Each(ctx, len(nodes), func(ctx context.Context, i int) error {
		nodes[i], _ = c.readNode(ctx, in.name.DeletedRevision(in.deleted[i]), in.deleted[i])
		return nil
	})
	return slices.DeleteFunc(nodes, func(n *node) bool { return n == nil }), err
}

// readTags returns the manifests that have a tag, and plans to remove the tags that lead nowhere.
func (c *collection) readTags(ctx context.Context, in *inventory, manifests map[digest.Digest]*node) ([]digest.Digest, error) {
	tags := slices.Collect(maps.Keys(in.tags))
	targets := make([]digest.Digest, len(tags))
	err := volume.Each(ctx, len(tags), func(ctx context.Context, i int) (err error) {
		targets[i], err = c.volume.Link(ctx, in.name.Tag(tags[i]))
		if volume.IgnoreAbsent(err) != nil {
			return fmt.Errorf("the tag %s cannot be read (%w); push it again, or delete it through the registry", tags[i], err)
		}
		return nil
	})
	for i, tag := range tags {
		if manifests[targets[i]] == nil {
			c.stages[stageTags] = append(c.stages[stageTags], in.name.TagDir(tag))
		}
	}
	return targets, err
}

// planUploads plans to remove the abandoned uploads, and reports whether there are others.
func (c *collection) planUploads(in *inventory) (uploading bool) {
	for id, u := range in.uploads {
		upload := volume.Upload{Repository: in.name, ID: id}
		if u.active.After(c.recent) || c.activity[upload].After(c.recent) {
			uploading = true
			continue
		}
		c.uploads = append(c.uploads, upload)
		c.result.Uploads.add(u.bytes)
	}
	return uploading
}

// reach returns the manifests that roots lead to: down through indexes, and up through referrers.
func reach(roots []digest.Digest, manifests map[digest.Digest]*node) map[digest.Digest]bool {
	referrers := map[digest.Digest][]digest.Digest{}
	for d, n := range manifests {
		referrers[n.subject] = append(referrers[n.subject], d)
	}
	reached := map[digest.Digest]bool{}
	for queue := roots; len(queue) > 0; queue = queue[1:] {
		if d := queue[0]; manifests[d] != nil && !reached[d] {
			reached[d] = true
			queue = append(append(queue, manifests[d].references...), referrers[d]...)
		}
	}
	return reached
}

func (c *collection) planManifests(in *inventory, live map[digest.Digest]*node) {
	for _, n := range live {
		c.used[n.content] = true
	}
	for _, d := range in.deleted {
		if live[d] == nil {
			c.stages[stageManifests] = append(c.stages[stageManifests], path.Dir(in.name.Revision(d)))
		}
	}
	for d, paths := range in.mentions {
		if live[d] == nil {
			c.stages[stageLinks] = append(c.stages[stageLinks], paths...)
		}
	}
	if len(live) == 0 { // the repository leaves the catalog
		c.stages[stageLinks] = append(c.stages[stageLinks], in.name.Manifests(), path.Dir(in.name.ReferrersScanned()))
	}
}

// planLayers keeps the blobs that a live manifest names, and the recent ones that no dead manifest names.
func (c *collection) planLayers(ctx context.Context, in *inventory, live, dead []*node) error {
	targets := map[digest.Digest]digest.Digest{}
	for d := range in.layers {
		target, err := c.target(ctx, in.name.Layer(d), d)
		if err != nil {
			return err
		}
		targets[d] = target
	}
	contentOf := func(nodes []*node) map[digest.Digest]bool {
		content := map[digest.Digest]bool{}
		for _, n := range nodes {
			for _, d := range n.references {
				content[targets[d]] = true
			}
		}
		return content
	}
	used, abandoned := contentOf(live), contentOf(dead)
	for d, target := range targets {
		switch {
		case used[target]:
			c.used[target] = true
		case !abandoned[target] && in.layers[d].After(c.recent):
			c.pending[target] = true
		default:
			c.stages[stageLinks] = append(c.stages[stageLinks], path.Dir(in.name.Layer(d)))
		}
	}
	c.stages[stageLinks] = append(c.stages[stageLinks], in.unlinked...)
	return nil
}
