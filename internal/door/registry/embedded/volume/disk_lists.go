package volume

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/opencontainers/go-digest"
)

const (
	// A directory of more than largeListing names is remembered for listingLife, within listingBytes in all.
	largeListing = 256
	listingLife  = 30 * time.Second
	listingBytes = 32 << 20
)

// listings remembers the sorted names of large directories, since a directory
// cannot be read from the middle and each page would have to read it whole.
// Only a list that is being continued uses them, and it checks that each name
// still exists. What this process writes is added at once.
type listings struct {
	names cache[[]string]
}

func newListings() *listings {
	return &listings{otter.Must(&otter.Options[string, []string]{
		MaximumWeight:    listingBytes,
		ExpiryCalculator: otter.ExpiryCreating[string, []string](listingLife),
		Weigher: func(_ string, names []string) uint32 {
			size := 0
			for _, name := range names {
				size += 24 + len(name)
			}
			return uint32(min(size, listingBytes+1))
		},
	})}
}

// add notes a new file in the listings of the directories above it.
func (l *listings) add(file string) {
	for ; strings.HasPrefix(file, RepositoriesDir+"/"); file = path.Dir(file) {
		dir, name := path.Dir(file), path.Base(file)
		l.names.ComputeIfPresent(dir, func(names []string) ([]string, otter.ComputeOp) {
			i, found := slices.BinarySearch(names, name)
			if found {
				return nil, otter.CancelOp
			}
			return slices.Concat(names[:i], []string{name}, names[i:]), otter.WriteOp // readers hold the old slice
		})
	}
}

// readNames returns the sorted names in dir, and none if it is absent.
func (d *Disk) readNames(dir string) ([]string, error) {
	handle, err := os.Open(d.root + dir)
	if err != nil {
		return nil, IgnoreAbsent(asDriverError(dir, err))
	}
	defer handle.Close()
	names, err := handle.Readdirnames(0)
	slices.Sort(names)
	return names, IgnoreAbsent(asDriverError(dir, err))
}

// namesFrom returns the sorted names in dir from first on. With no first, it always reads the directory.
func (d *Disk) namesFrom(dir, first string) ([]string, error) {
	names, remembered := d.listings.names.GetIfPresent(dir)
	if first == "" || !remembered {
		var err error
		if names, err = d.readNames(dir); err != nil {
			return nil, err
		}
		if remembered {
			d.listings.names.Invalidate(dir) // so that its life starts anew
		}
		if len(names) > largeListing {
			d.listings.names.Set(dir, names)
		}
	}
	i, _ := slices.BinarySearch(names, first)
	return names[i:], nil
}

// Tags implements [Volume].
func (d *Disk) Tags(ctx context.Context, repository Repository, last string, limit int) ([]string, error) {
	names, err := d.namesFrom(repository.tagsDir(), last)
	if err != nil {
		return nil, err
	}
	tags := []string{}
	for _, tag := range names {
		if len(tags) == limit || ctx.Err() != nil {
			break
		}
		err := d.Has(ctx, repository.Tag(tag))
		if IgnoreAbsent(err) != nil {
			return nil, err
		}
		if err == nil && tag != last {
			tags = append(tags, tag)
		}
	}
	return tags, ctx.Err()
}

// TagsOf implements [Volume].
func (d *Disk) TagsOf(ctx context.Context, repository Repository, manifest digest.Digest) ([]string, error) {
	tags, err := d.readNames(repository.tagsDir())
	if err != nil {
		return nil, err
	}
	return pointingTo(ctx, d, repository, tags, manifest)
}

// Repositories implements [Volume].
func (d *Disk) Repositories(ctx context.Context, last string, limit int) ([]string, error) {
	names := []string{}
	err := d.eachRepository(ctx, "", last, "_manifests", func(repository Repository) error {
		if len(names) == limit {
			return fs.SkipAll
		}
		names = append(names, string(repository))
		return nil
	})
	if err != nil && !errors.Is(err, fs.SkipAll) {
		return nil, err
	}
	return names, nil
}

// eachRepository visits the repositories below parent that have the directory
// part, in lexical order, as far as the rest of their names comes later than after.
func (d *Disk) eachRepository(ctx context.Context, parent Repository, after, part string, visit func(Repository) error) error {
	first, _, _ := strings.Cut(after, "/")
	names, err := d.namesFrom(path.Clean(parent.Dir()), first)
	if err != nil {
		return err
	}
	child := func(name string) Repository { return Repository(path.Join(string(parent), name)) }
	// What lies below a name waits for its turn: "a/b" comes after "a-c". The last one here is the next.
	var waiting []string
	for i := range len(first) {
		if i > 0 && first[i] < '/' {
			waiting = append(waiting, first[:i])
		}
	}
	descend := func(before string) error {
		for len(waiting) > 0 && waiting[len(waiting)-1]+"/" < before {
			name := waiting[len(waiting)-1]
			waiting = waiting[:len(waiting)-1]
			rest, inside := strings.CutPrefix(after, name+"/")
			if !inside {
				rest = ""
			}
			if inside || name+"/" > after {
				if err := d.eachRepository(ctx, child(name), rest, part, visit); err != nil {
					return err
				}
			}
		}
		return ctx.Err()
	}
	for _, name := range names {
		if err := descend(name); err != nil {
			return err
		}
		if strings.HasPrefix(name, "_") {
			continue
		}
		if name > after && d.Has(ctx, child(name).Dir()+"/"+part) == nil {
			if err := visit(child(name)); err != nil {
				return err
			}
		}
		waiting = append(waiting, name)
	}
	return descend("\xff")
}
