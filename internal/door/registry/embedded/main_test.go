package embedded_test

import (
	"io/fs"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/door/registry/embedded"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// place is empty storage. Its files lie in dir, also for a bucket.
type place struct {
	embedded.Config
	dir string
}

func newDisk(t *testing.T) place {
	dir := t.TempDir()
	return place{embedded.Config{RootDirectory: dir}, dir}.withTimeout(time.Hour)
}

func newBucket(t *testing.T) place {
	bucket := e2e.StartBucket(t)
	return place{embedded.Config{StorageDriver: &embedded.Driver{
		Name: "s3", Bucket: e2e.BucketName, Prefix: "/prefix", RegionEndpoint: bucket.URL, ForcePathStyle: true,
		AccessKey: e2e.BucketAccessKey, SecretKey: e2e.BucketSecretKey,
	}}, filepath.Join(bucket.Dir, "prefix")}.withTimeout(time.Hour)
}

func (p place) withTimeout(timeout time.Duration) place {
	p.UploadTimeout = new(authn.Duration(timeout))
	return p
}

// everywhere runs test on a disk and on a bucket.
func everywhere(t *testing.T, test func(*testing.T, place)) {
	t.Parallel()
	for name, create := range map[string]func(*testing.T) place{"disk": newDisk, "bucket": newBucket} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, create(t))
		})
	}
}

// stored returns the size of all files, with the parts of a bucket's uploads.
func (p place) stored() (size int64) {
	root := p.dir
	if p.Shared() {
		root = filepath.Dir(root)
	}
	_ = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() { // a file may go while it is counted
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

// replica is a running registry. Its methods work on the repository "app" unless a path says otherwise.
type replica struct {
	*embedded.Registry
	t        *testing.T
	endpoint e2e.Endpoint
}

func (p place) start(t *testing.T) replica {
	registry, err := embedded.Open(t.Context(), p.Config, new(zerolog.Nop()))
	OK(t, err)
	server := httptest.NewServer(registry)
	t.Cleanup(func() {
		server.Close()
		OK(t, registry.Close())
	})
	return replica{registry, t, e2e.At(server.Listener.Addr().String())}
}

func (r replica) do(method, path, body string, header ...string) e2e.Response {
	r.t.Helper()
	if !strings.HasPrefix(path, "/") {
		path = "/v2/app/" + path
	}
	return r.endpoint.Do(r.t, method+" "+path, "", body, header...)
}

func (r replica) want(status int, method, path string, parts ...string) e2e.Response {
	r.t.Helper()
	return r.do(method, path, "").Want(r.t, status, parts...)
}

func describe(algorithm digest.Algorithm, mediaType, content string) v1.Descriptor {
	return v1.Descriptor{MediaType: mediaType, Digest: algorithm.FromString(content), Size: int64(len(content))}
}

func (r replica) blob(content string) v1.Descriptor {
	r.t.Helper()
	blob := describe(digest.SHA256, v1.MediaTypeImageLayerGzip, content)
	r.do("POST", "blobs/uploads/?digest="+blob.Digest.String(), content).Want(r.t, 201)
	return blob
}

type object = map[string]any

func imageOf(config v1.Descriptor, layers ...v1.Descriptor) object {
	return object{"schemaVersion": 2, "mediaType": v1.MediaTypeImageManifest, "config": config, "layers": append([]v1.Descriptor{}, layers...)}
}

func indexOf(children ...v1.Descriptor) object {
	return object{"schemaVersion": 2, "mediaType": v1.MediaTypeImageIndex, "manifests": append([]v1.Descriptor{}, children...)}
}

func (r replica) put(reference string, manifest object) e2e.Response {
	r.t.Helper()
	return r.do("PUT", "manifests/"+reference, JSON(manifest), "Content-Type", manifest["mediaType"].(string))
}

// push stores manifest under tag, or under its digest if that is empty.
func (r replica) push(tag string, manifest object) v1.Descriptor {
	r.t.Helper()
	pushed := describe(digest.SHA256, manifest["mediaType"].(string), JSON(manifest))
	if tag == "" {
		tag = pushed.Digest.String()
	}
	r.put(tag, manifest).Want(r.t, 201)
	return pushed
}

// image pushes an image whose one blob is content.
func (r replica) image(tag, content string) v1.Descriptor {
	r.t.Helper()
	return r.push(tag, imageOf(r.blob(content)))
}

func referrerOf(subject, config v1.Descriptor, artifactType, note string) object {
	manifest := imageOf(config)
	manifest["subject"], manifest["artifactType"], manifest["annotations"] = subject, artifactType, object{"note": note}
	return manifest
}

var nextLink = regexp.MustCompile(`^<(.+)>; rel="next"$`)

// pages follows the links from path on.
func (r replica) pages(path string) []e2e.Response {
	r.t.Helper()
	pages := []e2e.Response{r.want(200, "GET", path)}
	if next := nextLink.FindStringSubmatch(pages[0].Header.Get("Link")); next != nil {
		return append(pages, r.pages(next[1])...)
	}
	return pages
}
