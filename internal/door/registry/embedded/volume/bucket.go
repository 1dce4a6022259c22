package volume

import (
	"context"
	"errors"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/distribution/distribution/v3/registry/storage/driver"
	s3aws "github.com/distribution/distribution/v3/registry/storage/driver/s3-aws"
	"github.com/opencontainers/go-digest"
)

// activeDir has a file for each upload, written while it is active. The parts of
// an upload do not show in a bucket, and finding it would mean listing all repositories.
const activeDir = ownDir + "/uploads"

// Bucket is a volume in S3. It keeps nothing in memory, so any number of processes can share it.
type Bucket struct{ driver.StorageDriver }

// newDriver serialises the AWS library's set-up, which writes AWS_CA_BUNDLE into http.DefaultClient.
var newDriver sync.Mutex

// NewBucket returns the volume that the parameters of distribution's S3 driver describe. It makes no request.
func NewBucket(ctx context.Context, parameters map[string]any) (*Bucket, error) {
	newDriver.Lock()
	defer newDriver.Unlock()
	s3Driver, err := s3aws.FromParameters(ctx, parameters)
	if err != nil {
		return nil, err
	}
	if err := adjustClient(s3Driver); err != nil {
		return nil, err
	}
	return &Bucket{s3Driver}, nil
}

// Link implements [Volume].
func (b *Bucket) Link(ctx context.Context, file string) (digest.Digest, error) {
	content, err := b.GetContent(ctx, file)
	if err != nil {
		return "", err
	}
	return parseLink(file, content)
}

// Has implements [Volume]. The driver's Stat would take a second request for a file that is absent.
func (b *Bucket) Has(ctx context.Context, file string) error {
	_, err := b.GetContent(ctx, file)
	return err
}

// Files implements [Volume].
func (b *Bucket) Files(ctx context.Context, dir string, visit func(File) error) error {
	return b.filesAfter(ctx, dir, "", visit)
}

// filesAfter is Files from a path on, in the order of keys. visit may end it with [driver.ErrFilledBuffer].
func (b *Bucket) filesAfter(ctx context.Context, dir, after string, visit func(File) error) error {
	var stopped error // the driver would hide its type
	err := b.Walk(ctx, dir, func(info driver.FileInfo) error {
		if !info.IsDir() {
			stopped = visit(File{info.Path(), info.Size(), info.ModTime()})
		}
		return stopped
	}, driver.WithStartAfterHint(after))
	if err != nil && stopped != nil {
		return stopped
	}
	return err
}

// Tags implements [Volume].
func (b *Bucket) Tags(ctx context.Context, repository Repository, last string, limit int) ([]string, error) {
	tags, dir := []string{}, repository.tagsDir()
	err := b.filesAfter(ctx, dir, dir+"/"+last, func(f File) error {
		tag, file, _ := strings.Cut(strings.TrimPrefix(f.Path, dir+"/"), "/")
		if file == "current/link" && tag > last {
			if tags = append(tags, tag); len(tags) >= limit {
				return driver.ErrFilledBuffer
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return completePage(tags, last, limit, "/", func(tag string) error { return b.Has(ctx, repository.Tag(tag)) })
}

// completePage turns the first names after last in the order of their keys, which go on with suffix,
// into the first in lexical order. The key "v1/" comes after "v1.2/" and "v1-rc/", but the name v1
// before them. So the names that are still to come and belong on the page are prefixes of the last one seen.
func completePage(names []string, last string, limit int, suffix string, has func(name string) error) ([]string, error) {
	if len(names) == limit {
		final := names[limit-1]
		for i := range len(final) {
			if name := final[:i]; name > last && name+suffix > final+suffix && !strings.HasSuffix(name, "/") {
				if err := has(name); err == nil {
					names = append(names, name)
				} else if !Absent(err) {
					return nil, err
				}
			}
		}
	}
	slices.Sort(names)
	return names[:min(limit, len(names))], nil
}

// TagsOf implements [Volume]. The keys show which manifests each tag has had, so only a few links need to be read.
func (b *Bucket) TagsOf(ctx context.Context, repository Repository, manifest digest.Digest) ([]string, error) {
	dir, entry := repository.tagsDir(), "index/"+string(manifest.Algorithm())+"/"+manifest.Encoded()+"/link"
	var tags []string
	err := b.Files(ctx, dir, func(f File) error {
		if tag, file, _ := strings.Cut(strings.TrimPrefix(f.Path, dir+"/"), "/"); file == entry {
			tags = append(tags, tag)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return pointingTo(ctx, b, repository, tags, manifest)
}

// Repositories implements [Volume].
func (b *Bucket) Repositories(ctx context.Context, last string, limit int) ([]string, error) {
	// A repository with more keys than one answer holds is cheaper to jump over than to list.
	const keysPerAnswer = 1000
	names, after := []string{}, Repository(last).Dir()
	for more := true; more && len(names) < limit; {
		more = false
		current, keys := "", 0
		err := b.filesAfter(ctx, RepositoriesDir, after, func(f File) error {
			name, rest, _ := strings.Cut(strings.TrimPrefix(f.Path, RepositoriesDir+"/"), "/_")
			part, _, _ := strings.Cut(rest, "/")
			if dir := Repository(name).Dir() + "/_" + part; dir != current {
				if current, keys = dir, 0; part == "manifests" && name > last {
					names = append(names, name)
				}
			}
			if keys++; keys > keysPerAnswer || len(names) == limit {
				more, after = true, current+"0" // the character after the slash
				return driver.ErrFilledBuffer
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return completePage(names, last, limit, "/_manifests", func(name string) error {
		_, err := b.Stat(ctx, Repository(name).Manifests())
		return err
	})
}

func activeFile(upload Upload) string {
	return activeDir + "/" + string(upload.Repository) + "/_" + upload.ID
}

// Attend implements [Volume].
func (b *Bucket) Attend(ctx context.Context, upload Upload, interval time.Duration) (done func(completed bool)) {
	touch := func() {
		_ = b.PutContent(ctx, activeFile(upload), []byte(upload.ID)) // if the bucket is failing, so is the upload
	}
	touch()
	started, stop := time.Now(), every(interval, touch)
	return func(completed bool) {
		if stop(); completed {
			_ = b.Delete(ctx, activeFile(upload)) // otherwise it expires
		} else if time.Since(started) > time.Second {
			touch()
		}
	}
}

// Uploads implements [Volume].
func (b *Bucket) Uploads(ctx context.Context) (map[Upload]time.Time, error) {
	active := map[Upload]time.Time{}
	err := b.Files(ctx, activeDir, func(f File) error {
		if repository, id, ok := strings.Cut(strings.TrimPrefix(f.Path, activeDir+"/"), "/_"); ok {
			active[Upload{Repository(repository), id}] = f.Modified.Add(time.Second) // a bucket rounds its times down
		}
		return nil
	})
	return active, err
}

// Discard implements [Volume].
func (b *Bucket) Discard(ctx context.Context, upload Upload) error {
	if err := IgnoreAbsent(b.Delete(ctx, upload.Dir())); err != nil {
		return err
	}
	// Parts are freed only by aborting their multipart upload, and racing requests may have left several.
	const mostPerCall = 8
	for range mostPerCall {
		writer, err := b.StorageDriver.Writer(ctx, upload.Dir()+"/data", true)
		if Absent(err) {
			return IgnoreAbsent(b.Delete(ctx, activeFile(upload)))
		}
		if err != nil {
			return err
		}
		if err := errors.Join(writer.Cancel(ctx), writer.Close()); err != nil {
			return err
		}
	}
	return nil // the rest goes when it expires
}

// Lock implements [Volume].
func (b *Bucket) Lock(ctx context.Context, role Role) (Lock, error) { return takeLease(ctx, b, role) }

// zotFile matches the files of an OCI image layout, which is how zot stores a repository.
var zotFile = regexp.MustCompile(`/(oci-layout|blobs/sha(256|512)/[0-9a-f]{64,})$`)

// FindZotFile returns a path that shows zot's layout, or "". It samples what lies beside the registry's own files.
func (b *Bucket) FindZotFile(ctx context.Context) (string, error) {
	const sampledDirs, sampledFiles = 50, 1000
	var others []string
	for dir := path.Dir(Root); ; dir = path.Dir(dir) {
		entries, err := b.List(ctx, dir)
		if IgnoreAbsent(err) != nil {
			return "", err
		}
		others = append(others, slices.DeleteFunc(entries, func(entry string) bool {
			return strings.HasPrefix(Root+"/", entry+"/") || !driver.PathRegexp.MatchString(entry) //nolint:gocritic // the entry is above Root
		})...)
		if dir == "/" {
			break
		}
	}
	for _, dir := range others[:min(len(others), sampledDirs)] {
		found, seen := "", 0
		err := b.Files(ctx, dir, func(f File) error {
			if zotFile.MatchString(f.Path) {
				found = f.Path
			}
			if seen++; found != "" || seen == sampledFiles {
				return driver.ErrFilledBuffer
			}
			return nil
		})
		if err != nil || found != "" {
			return found, err
		}
	}
	return "", nil
}
