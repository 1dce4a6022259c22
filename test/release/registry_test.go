package release

import (
	"archive/zip"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// registry is the embedded registry, with a caller who may do everything.
type registry struct {
	*e2e.Server
	token string
}

func serveRegistry(t *testing.T, root string) registry {
	issuer := authntest.NewIssuer(t)
	config := e2e.Trusting(issuer, "storage: {rootDirectory: "+root+"}\nhttp: {auth: {bearer: {oidc: [{$TRUST, audiences: [a]}]}}}")
	return registry{e2e.Serve(t, t.TempDir(), config), issuer.Token("a")}
}

func (r registry) push(t *testing.T, target string, image remote.Taggable) {
	OK(t, remote.Push(Must(name.ParseReference(r.Host+"/"+target, name.Insecure)), image, remote.WithAuth(&authn.Basic{Username: "oidc", Password: r.token})))
}

var manifestTypes = strings.Join([]string{string(types.OCIImageIndex), string(types.OCIManifestSchema1), string(types.DockerManifestSchema2)}, ",")

// read sums up the answer for a path: a list as it is, content by its digest, and a refusal by its status.
func (r registry) read(t *testing.T, path string) string {
	switch got := r.Do(t, "GET "+path, r.token, "", "Accept", manifestTypes); {
	case got.Status != 200:
		return JSON(got.Status)
	case strings.HasSuffix(path, "/_catalog"):
		return got.Field("repositories")
	case strings.HasSuffix(path, "/tags/list"):
		return got.Field("tags")
	default:
		return got.Header.Get("Content-Type") + " " + digest.FromString(got.Body).String()
	}
}

// contents returns the paths of an image's manifest and blobs.
func contents(repository string, image v1.Image) []string {
	manifest := Must(image.Manifest())
	paths := []string{"/v2/" + repository + "/manifests/" + Must(image.Digest()).String()}
	for _, blob := range append(manifest.Layers, manifest.Config) {
		paths = append(paths, "/v2/"+repository+"/blobs/"+blob.Digest.String())
	}
	return paths
}

func recordRegistry(t *testing.T, dir string) {
	root := filepath.Join(t.TempDir(), "registry")
	r := serveRegistry(t, root)
	newImage := func() v1.Image { return Must(random.Image(64, 1)) }
	shared, replaced, latest, deleted := newImage(), newImage(), newImage(), newImage()
	untagged := mutate.MediaType(mutate.ConfigMediaType(newImage(), types.OCIConfigJSON), types.OCIManifestSchema1)
	platform := newImage()
	index := mutate.AppendManifests(Must(random.Index(0, 0, 0)), mutate.IndexAddendum{Add: platform})

	r.push(t, "app:v1", shared)
	r.push(t, "app:latest", replaced)
	r.push(t, "app:latest", latest)
	r.push(t, "app:deleted", deleted)
	r.push(t, "app@"+Must(untagged.Digest()).String(), untagged)
	r.push(t, "team/nested/app:v1", shared)
	r.push(t, "team/nested/app:multi", index)
	r.Do(t, "DELETE "+contents("app", deleted)[0], r.token, "").Want(t, 202)

	paths := []string{"/v2/_catalog", "/v2/app/tags/list", "/v2/team/nested/app/tags/list", "/v2/team/nested/app/manifests/multi"}
	for _, tag := range []string{"v1", "latest", "deleted"} {
		paths = append(paths, "/v2/app/manifests/"+tag)
	}
	for _, image := range []v1.Image{shared, replaced, latest, untagged, platform} {
		// What one repository has, the other must not gain.
		paths = append(append(paths, contents("app", image)...), contents("team/nested/app", image)...)
	}
	answers := map[string]string{}
	for _, path := range append(paths, contents("app", deleted)[0]) {
		answers[path] = r.read(t, path)
	}
	r.Stop()
	Write(t, dir, "registry.json", string(Must(json.MarshalIndent(answers, "", "  ")))+"\n")
	file := Must(os.Create(filepath.Join(dir, "registry.zip")))
	archive := zip.NewWriter(file)
	OK(t, archive.AddFS(os.DirFS(root)))
	for _, closer := range []io.Closer{archive, file} {
		OK(t, closer.Close())
	}
}

func TestReleasedRegistryOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, dir string) {
		root, archive := filepath.Join(t.TempDir(), "registry"), Must(zip.OpenReader(filepath.Join(dir, "registry.zip")))
		OK(t, os.CopyFS(root, archive))
		OK(t, archive.Close())
		var answers map[string]string
		OK(t, json.Unmarshal([]byte(Read(t, filepath.Join(dir, "registry.json"))), &answers))
		Contains(t, answers["/v2/_catalog"], "team/nested/app")

		// The second start opens whatever the first made of the directory.
		for range 2 {
			r := serveRegistry(t, root)
			for path, then := range answers {
				Equal(t, path, r.read(t, path), then)
			}
			r.Stop()
		}
		r := serveRegistry(t, root)
		r.push(t, "app:v2", Must(random.Image(64, 1)))
		Equal(t, "tags after a push", r.read(t, "/v2/app/tags/list"), `["latest","v1","v2"]`)
	})
}
