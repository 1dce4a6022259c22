package embedded_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	. "github.com/claimgate/claimgate/internal/testkit"
)

var errorCode = regexp.MustCompile(`"code":"(\w+)"`)

// Clients were written against distribution's own server, so the answers must be its answers.
func TestAnswersAreDistributions(t *testing.T) {
	t.Parallel()
	small, big := describe(digest.SHA256, "x/y", "0123456789"), describe(digest.SHA256, "x/y", large)
	manifest := JSON(imageOf(small, big))
	etag, absent := `"`+digest.FromString(manifest).String()+`"`, digest.FromString("absent").String()
	type request struct {
		line, body string
		header     []string
	}
	// UPLOAD is the location of an upload that holds "ab".
	requests := []request{
		{"PUT manifests/v1", manifest, []string{"Content-Type", v1.MediaTypeImageManifest + "; charset=utf-8"}},
		{"PUT manifests/v2", manifest, []string{"Content-Type", v1.MediaTypeImageManifest}},
		{"PUT manifests/v3", manifest, []string{"Content-Type", v1.MediaTypeImageIndex}},
		{"PUT manifests/v3", manifest, nil},
		{"PUT manifests/v3", "{", []string{"Content-Type", v1.MediaTypeImageManifest}},
		{"PUT manifests/" + absent, manifest, []string{"Content-Type", v1.MediaTypeImageManifest}},
		{"PUT /v2/other/manifests/v1", manifest, []string{"Content-Type", v1.MediaTypeImageManifest}},
		{line: "GET manifests/v1"}, {line: "HEAD manifests/v1"}, {line: "GET manifests/v3"}, {line: "GET manifests/" + absent},
		{line: "GET manifests/sha256:00"}, {line: "GET manifests/" + small.Digest.String()}, {line: "GET blobs/" + absent},
		{"GET manifests/v1", "", []string{"If-None-Match", etag}},
		{"GET manifests/v1", "", []string{"If-None-Match", strings.Trim(etag, `"`)}},
		{line: "GET tags/list"}, {line: "GET tags/list?n=1"}, {line: "GET tags/list?last=v1"}, {line: "GET tags/list?last=%7E"},
		{line: "GET tags/list?n=0"}, {line: "GET tags/list?n=x"}, {line: "GET /v2/other/tags/list"}, {line: "GET /v2/_catalog"},
		{line: "GET UPLOAD"}, {line: "PATCH UPLOAD", body: "c"}, {line: "DELETE UPLOAD"}, {line: "PUT UPLOAD"},
		{"PATCH UPLOAD", "c", []string{"Content-Range", "2-2"}},
		{"PATCH UPLOAD", "c", []string{"Content-Range", "3-3"}},
		{"PATCH UPLOAD", "c", []string{"Content-Range", "2-3"}},
		{line: "PUT UPLOAD&digest=" + digest.FromString("abc").String(), body: "c"}, {line: "PUT UPLOAD&digest=" + absent},
		{line: "GET blobs/uploads/unknown"}, {line: "POST blobs/uploads/?digest=" + absent},
		{line: "POST /v2/other/blobs/uploads/?from=app&mount=" + small.Digest.String()}, {line: "POST /v2/other/blobs/uploads/?from=app&mount=" + absent},
		{line: "DELETE manifests/v2"}, {line: "DELETE manifests/v2"}, {line: "DELETE manifests/" + absent}, {line: "DELETE blobs/" + absent},
	}
	for _, blob := range []v1.Descriptor{small, big} {
		path, etag := "blobs/"+blob.Digest.String(), `"`+blob.Digest.String()+`"`
		requests = append(requests, request{line: "HEAD " + path})
		for _, header := range [][]string{
			nil, {"Range", "bytes=2-4"}, {"Range", "bytes=-3"}, {"Range", "bytes=9999999-"}, {"If-None-Match", etag}, {"If-Match", `"other"`},
			{"Range", "bytes=2-", "If-Range", etag}, {"Range", "bytes=2-", "If-Range", `"other"`},
		} {
			requests = append(requests, request{"GET " + path, "", header})
		}
	}

	answers := func(r replica) (all []string) {
		for _, content := range []string{"0123456789", large} {
			r.do("PUT", r.begin()+"&digest="+digest.FromString(content).String(), content).Want(t, 201)
		}
		for _, c := range requests {
			method, path, _ := strings.Cut(c.line, " ")
			if rest, ok := strings.CutPrefix(path, "UPLOAD"); ok {
				path = r.patch(r.begin(), "ab") + rest
			}
			got := r.do(method, path, c.body, append(c.header, "Accept", v1.MediaTypeImageManifest)...)
			answer := []any{got.Status, errorCode.FindString(got.Body)}
			if got.Status < 300 {
				answer = append(answer, digest.FromString(got.Body), got.Header.Get("Location") != "")
				for _, name := range strings.Fields("Content-Type Content-Length Content-Range Range Accept-Ranges Etag Cache-Control Link Docker-Content-Digest Docker-Distribution-Api-Version") {
					answer = append(answer, got.Header.Get(name))
				}
			}
			all = append(all, JSON(answer))
		}
		return all
	}
	want := answers(newDisk(t).startStock(t))
	for i, got := range answers(newDisk(t).start(t)) {
		Equal(t, requests[i].line+" "+strings.Join(requests[i].header, " "), got, want[i])
	}
}
