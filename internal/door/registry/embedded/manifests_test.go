package embedded_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/distribution/distribution/v3/manifest/manifestlist"
	"github.com/distribution/distribution/v3/manifest/schema2"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	. "github.com/claimgate/claimgate/internal/testkit"
)

func TestNoReplicaServesAMovedTagOrDeletedContent(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		writer, reader := p.start(t), p.start(t)
		old := writer.image("v1", "old")
		blob := "blobs/" + digest.FromString("old").String()
		for _, path := range []string{"manifests/v1", "manifests/" + old.Digest.String(), blob} {
			reader.want(200, "GET", path)
			reader.want(404, "GET", "/v2/other/"+path)
		}
		moved := writer.image("v1", "new")
		Equal(t, "the tag", reader.want(200, "GET", "manifests/v1").Header.Get("Docker-Content-Digest"), moved.Digest.String())
		reader.do("GET", "manifests/v1", "", "If-None-Match", `"`+old.Digest.String()+`"`).Want(t, 200)
		reader.do("GET", "manifests/v1", "", "If-None-Match", `"`+moved.Digest.String()+`"`).Want(t, 304)
		for _, path := range []string{"manifests/v1", "manifests/" + old.Digest.String(), blob} {
			writer.want(202, "DELETE", path)
			reader.want(404, "GET", path, "_UNKNOWN")
			reader.want(404, "HEAD", path)
			writer.want(404, "DELETE", path)
		}
	})
}

func TestTagParametersAndDeleteByDigest(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r := p.start(t)
		manifest := imageOf(r.blob("config"))
		for _, algorithm := range []digest.Algorithm{digest.SHA256, digest.SHA512} {
			d := algorithm.FromString(JSON(manifest)).String()
			r.image("a", "other")
			Equal(t, "OCI-Tag", r.put(d+"?tag=b&tag=a&tag=c&tag=a", manifest).Want(t, 201).Header.Get("OCI-Tag"), "a, b, c")
			r.image("c", "other")
			Equal(t, "the digest", r.want(200, "GET", "manifests/a").Header.Get("Docker-Content-Digest"), d)
			Equal(t, "its tags", Must(r.TagsOf(t.Context(), "app", d)), []string{"a", "b"})
			r.want(202, "DELETE", "manifests/"+d)
			r.want(200, "GET", "tags/list", `"tags":["c"]`)
		}
		r.want(404, "GET", "manifests/"+digest.FromString(JSON(manifest)).String())
		r.put(digest.FromString(JSON(manifest)).String()+"?tag=../x", manifest).Want(t, 400, "tag parameter")
	})
}

func TestWhatAManifestMayName(t *testing.T) {
	t.Parallel()
	r := newDisk(t).start(t)
	config := r.blob("config")
	absent := func(mediaType string, urls ...string) v1.Descriptor {
		layer := describe(digest.SHA256, mediaType, "absent")
		layer.URLs = urls
		return layer
	}
	const foreign = "application/vnd.oci.image.layer.nondistributable.v1.tar"
	docker := imageOf(config, absent(schema2.MediaTypeForeignLayer, "https://layers.test/1"))
	docker["mediaType"] = schema2.MediaTypeManifest
	with := func(key string, value any) object {
		manifest := imageOf(config)
		manifest[key] = value
		return manifest
	}
	for name, c := range map[string]struct {
		manifest object
		refusal  string
	}{
		"non-distributable":        {imageOf(config, absent(foreign+"+gzip", "https://layers.test/1")), ""},
		"the same in zstd":         {imageOf(config, absent(foreign+"+zstd", "https://layers.test/1")), ""},
		"the same without URLs":    {imageOf(config, absent(foreign)), ""},
		"Docker's foreign layer":   {docker, ""},
		"an absent subject":        {with("subject", absent(v1.MediaTypeImageManifest)), ""},
		"a URL of another scheme":  {imageOf(config, absent(foreign, "file:///etc/passwd")), "MANIFEST_INVALID"},
		"an absent layer":          {imageOf(config, absent(v1.MediaTypeImageLayerGzip, "https://layers.test/1")), "MANIFEST_BLOB_UNKNOWN"},
		"one that is also needed":  {imageOf(config, absent(foreign), absent(v1.MediaTypeImageLayer)), "MANIFEST_BLOB_UNKNOWN"},
		"an absent config":         {imageOf(absent(foreign)), "MANIFEST_BLOB_UNKNOWN"},
		"an absent child":          {indexOf(absent(foreign)), "MANIFEST_BLOB_UNKNOWN"},
		"a malformed digest":       {imageOf(config, v1.Descriptor{Digest: "sha256:../.."}), "DIGEST_INVALID"},
		"the same in the config":   {imageOf(v1.Descriptor{Digest: "sha256:../.."}), "DIGEST_INVALID"},
		"two lists of layers":      {with("Layerſ", []v1.Descriptor{config}), "appears twice"},
		"two digests":              {with("layers", []object{{"digest": config.Digest, "Digest": config.Digest}}), "appears twice"},
		"annotations in two cases": {with("annotations", object{"a": "1", "A": "2"}), ""},
		"a malformed subject":      {with("subject", object{"digest": "sha256:../.."}), "MANIFEST_INVALID"},
		"another schema":           {with("schemaVersion", 1), "MANIFEST_INVALID"},
	} {
		t.Run(name, func(t *testing.T) {
			if c.refusal == "" {
				r.put("good", c.manifest).Want(t, 201)
			} else {
				r.put("bad", c.manifest).Want(t, 400, c.refusal)
			}
		})
	}
	r.want(200, "GET", "tags/list", `["good"]`)
}

func TestAClientWithoutListsGetsOneImage(t *testing.T) {
	t.Parallel()
	r := newDisk(t).start(t)
	image := imageOf(r.blob("config"))
	image["mediaType"] = schema2.MediaTypeManifest
	child := r.push("", image)
	child.Platform = &v1.Platform{OS: "linux", Architecture: "amd64"}
	list := indexOf(child)
	list["mediaType"] = manifestlist.MediaTypeManifestList
	r.push("v1", list)
	r.do("GET", "manifests/v1", "", "Accept", schema2.MediaTypeManifest).Want(t, 200, JSON(image))
	r.do("GET", "manifests/v1", "", "Accept", schema2.MediaTypeManifest, "Accept", manifestlist.MediaTypeManifestList).Want(t, 200, JSON(list))
}

// names returns the list under key from all pages.
func (r replica) names(path, key string) []string {
	r.t.Helper()
	var all []string
	for _, page := range r.pages(path) {
		var names []string
		OK(r.t, json.Unmarshal([]byte(page.Field(key)), &names))
		all = append(all, names...)
	}
	return all
}

func TestListsComeWholeAndInOrderAtEveryPageSize(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r := p.start(t)
		r.want(200, "GET", "/v2/_catalog", `{"repositories":[]}`)
		r.want(404, "GET", "tags/list", "NAME_UNKNOWN")
		// In a bucket, the keys of these tags are in another order.
		tags := []string{"V1", "_uploads", "v1", "v1-rc", "v1-rc.1", "v1-rc.2", "v1.0", "v1.0.1", "v10", "v1_"}
		r.put(digest.FromString(JSON(indexOf())).String()+"?tag="+strings.Join(tags, "&tag="), indexOf()).Want(t, 201)
		Write(t, p.dir, "docker/registry/v2/repositories/app/_manifests/tags/unfinished/index/sha256/00/link", "")
		repositories := []string{"app", "app-x", "app-x.y", "app-x/y", "app.x", "app/0", "app/0/1", "app/tags", "app0", "app_x", "b/c-d", "b/c/d"}
		for _, name := range repositories[1:] {
			r.do("PUT", "/v2/"+name+"/manifests/v1", JSON(indexOf()), "Content-Type", v1.MediaTypeImageIndex).Want(t, 201)
		}
		r.want(202, "POST", "/v2/only/an-upload/blobs/uploads/")
		for _, size := range []string{"", "1", "2", "3", "4", "10"} {
			Equal(t, "tags by "+size, r.names("tags/list?n="+size, "tags"), tags)
			Equal(t, "repositories by "+size, r.names("/v2/_catalog?n="+size, "repositories"), repositories)
		}
		Equal(t, "after a tag that is not there", r.names("tags/list?last=v1.0.0", "tags"), tags[7:])
		Equal(t, "none", r.want(200, "GET", "tags/list?n=0").Field("tags"), "[]")
		r.want(400, "GET", "tags/list?n=-1", "PAGINATION_NUMBER_INVALID")
	})
}

func TestALargeListStaysTrueWhileItIsRead(t *testing.T) {
	t.Parallel()
	p := newDisk(t)
	r := p.start(t)
	index := r.push("a", indexOf())
	dir := filepath.Join(p.dir, "docker/registry/v2/repositories/app/_manifests/tags")
	for i := range 300 {
		Write(t, dir, fmt.Sprintf("t%03d/current/link", i), index.Digest.String())
	}
	r.want(200, "GET", "tags/list?n=1", `["a"]`)
	r.push("t298-new", indexOf())
	OK(t, os.RemoveAll(filepath.Join(dir, "t299"))) // as another process would
	Equal(t, "the end", r.names("tags/list?last=t297", "tags"), []string{"t298", "t298-new"})
	Write(t, dir, "z/current/link", index.Digest.String())
	Contains(t, strings.Join(r.names("tags/list?n=100", "tags"), " "), "t298-new z")
}
