// Package gc frees the space of what a registry's volume no longer needs.
// It reads everything before it removes anything, and removes links before the
// content that they name, so it can be interrupted at any point.
package gc

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// Options steers a collection.
type Options struct {
	// DryRun only counts.
	DryRun bool
	// DeleteUntagged also removes the manifests that no tag leads to, through indexes and referrers.
	DeleteUntagged bool
	// UploadTimeout is how long an idle upload, or a blob that no manifest has used yet, counts as part of a push.
	UploadTimeout time.Duration
	// Scanned is told of each repository once it is read, and Removed of the content that is gone so far.
	Scanned func(Repository)
	Removed func(done, total Amount)
}

// Amount is a number of things, and their size.
type Amount struct {
	Count int
	Bytes int64
}

func (a *Amount) add(bytes int64) { a.Count, a.Bytes = a.Count+1, a.Bytes+bytes }

// Repository is what a collection found in one repository.
type Repository struct {
	Name      string
	Manifests int
	// Untagged are the manifests that no tag leads to.
	Untagged []digest.Digest
}

// Result is what a collection did, or would do.
type Result struct {
	// Freed and Kept count blobs, the content of manifests included. Pending is
	// the part of Kept that only a push under way could need.
	Freed, Kept, Pending Amount
	// Uploads are the abandoned ones. A bucket does not show their size.
	Uploads Amount
	// Untagged counts the manifests that DeleteUntagged removes, or would remove.
	Untagged int
}

// collection is the plan of one run.
type collection struct {
	Options
	volume volume.Volume
	lock   volume.Lock
	// recent is the time after which a write may belong to a push under way.
	recent time.Time
	// activity is when each upload was last active, which in a bucket its own files do not show.
	activity map[volume.Upload]time.Time
	result   Result

	used, pending map[digest.Digest]bool
	// stages holds the paths to remove, so ordered that nothing names what is gone already.
	stages  [3][]string
	uploads []volume.Upload
	blobs   []volume.File
}

const (
	stageTags = iota
	stageManifests
	stageLinks
)

// Run collects the garbage of v. It returns [volume.ErrBusy] if a push may be under way, and holds pushes off until it ends.
func Run(ctx context.Context, v volume.Volume, options Options) (Result, error) {
	c := &collection{
		Options: options, volume: v, recent: time.Now().Add(-options.UploadTimeout),
		used: map[digest.Digest]bool{}, pending: map[digest.Digest]bool{},
	}
	if !c.DryRun {
		var err error
		if c.lock, err = v.Lock(ctx, volume.Collecting); err != nil {
			return Result{}, err
		}
		defer c.lock.Release()
	}
	if err := c.plan(ctx); err != nil {
		return Result{}, fmt.Errorf("%w; nothing was removed", err)
	}
	if c.DryRun {
		return c.result, nil
	}
	return c.result, c.sweep(ctx)
}

func (c *collection) plan(ctx context.Context) (err error) {
	if c.activity, err = c.volume.Uploads(ctx); err != nil {
		return err
	}
	var current *inventory
	err = c.volume.Files(ctx, volume.RepositoriesDir, func(f volume.File) error {
		name, rest, ok := strings.Cut(strings.TrimPrefix(f.Path, volume.RepositoriesDir+"/"), "/_")
		if !ok {
			return nil
		}
		if current == nil || string(current.name) != name {
			if err := c.planRepository(ctx, current); err != nil {
				return err
			}
			current = newInventory(volume.Repository(name))
		}
		current.add(rest, f)
		return nil
	})
	if err == nil {
		err = c.planRepository(ctx, current)
	}
	if err != nil {
		return err
	}
	return c.volume.Files(ctx, volume.BlobsDir, c.planBlob)
}

// planBlob decides on a file at ALGORITHM/XX/HEX/, which is the content or what is left of a write that was cut short.
func (c *collection) planBlob(f volume.File) error {
	parts := strings.Split(strings.TrimPrefix(f.Path, volume.BlobsDir+"/"), "/")
	if len(parts) != 4 {
		return nil
	}
	d, ok := volume.ParseDigest(parts[0] + ":" + parts[2])
	switch {
	case !ok:
	case parts[3] == "":
		c.stages[stageLinks] = append(c.stages[stageLinks], path.Clean(f.Path))
	case parts[3] != "data" || !c.used[d] && !c.pending[d]:
		c.blobs = append(c.blobs, f)
		c.result.Freed.add(f.Size)
	default:
		c.result.Kept.add(f.Size)
		if !c.used[d] {
			c.result.Pending.add(f.Size)
		}
	}
	return nil
}

func (c *collection) sweep(ctx context.Context) error {
	for _, upload := range c.uploads {
		if err := c.volume.Discard(ctx, upload); err != nil {
			return err
		}
		c.prune(upload.Dir())
	}
	for _, paths := range c.stages {
		if err := volume.Each(ctx, len(paths), func(ctx context.Context, i int) error { return c.remove(ctx, paths[i]) }); err != nil {
			return err
		}
	}
	var done Amount
	for batch := range slices.Chunk(c.blobs, 16*volume.Parallel) {
		if err := volume.Each(ctx, len(batch), func(ctx context.Context, i int) error { return c.remove(ctx, batch[i].Path) }); err != nil {
			return err
		}
		for _, blob := range batch {
			done.add(blob.Size)
		}
		c.Removed(done, c.result.Freed)
	}
	return nil
}

func (c *collection) remove(ctx context.Context, file string) error {
	if !c.lock.Held() {
		return errors.New("the lock that holds pushes off could not be renewed; nothing is damaged, so run gc again")
	}
	ctx, cancel := context.WithTimeout(ctx, volume.StepTimeout)
	defer cancel()
	if err := volume.IgnoreAbsent(c.volume.Delete(ctx, file)); err != nil {
		return err
	}
	c.prune(file)
	return nil
}

func (c *collection) prune(removed string) {
	if disk, ok := c.volume.(*volume.Disk); ok {
		disk.Prune(path.Dir(removed))
	}
}
