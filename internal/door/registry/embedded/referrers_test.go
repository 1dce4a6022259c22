package embedded_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/distribution/distribution/v3/configuration"
	"github.com/distribution/distribution/v3/registry/handlers"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// referrers returns the sorted notes of the referrers on all pages.
func (r replica) referrers(subject v1.Descriptor, query string) []string {
	r.t.Helper()
	notes := []string{}
	for _, page := range r.pages("referrers/" + subject.Digest.String() + query) {
		var index v1.Index
		OK(r.t, json.Unmarshal([]byte(page.Body), &index))
		Equal(r.t, "within 4 MiB", len(page.Body) <= 4<<20, true)
		for _, referrer := range index.Manifests {
			notes = append(notes, strings.TrimSpace(referrer.Annotations["note"]))
		}
	}
	slices.Sort(notes)
	return notes
}

func TestReferrers(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		replicas := []replica{p.start(t), p.start(t)}
		r, subject := replicas[0], describe(digest.SHA256, v1.MediaTypeImageManifest, "pushed later")
		r.want(200, "GET", "referrers/"+subject.Digest.String(), `"manifests":[]`)
		Equal(t, "stored by a reader", p.stored(), 0)

		config := r.blob("{}")
		var racing sync.WaitGroup
		for i := range 8 {
			racing.Go(func() {
				replicas[i%2].push("", referrerOf(subject, config, fmt.Sprintf("application/kind%d+json", i%2), fmt.Sprint(i)))
			})
		}
		racing.Wait()
		for _, query := range []string{"", "?n=1", "?n=3", "?n=8"} {
			Equal(t, "all"+query, r.referrers(subject, query), strings.Fields("0 1 2 3 4 5 6 7"))
		}
		for _, query := range []string{"?artifactType=application/kind1%2Bjson", "?artifactType=application/kind1+json&n=1"} {
			Equal(t, query, r.referrers(subject, query), strings.Fields("1 3 5 7"))
			Equal(t, "filters", r.want(200, "GET", "referrers/"+subject.Digest.String()+query).Header.Get("OCI-Filters-Applied"), "artifactType")
		}

		other := describe(digest.SHA512, v1.MediaTypeImageManifest, "other")
		untyped := referrerOf(other, config, "", "untyped")
		d := digest.SHA512.FromString(JSON(untyped)).String()
		Equal(t, "OCI-Subject", r.put(d, untyped).Want(t, 201).Header.Get("OCI-Subject"), other.Digest.String())
		r.want(200, "GET", "referrers/"+other.Digest.String(), d, `"artifactType":"`+config.MediaType+`"`)
		r.want(200, "GET", "/v2/other/referrers/"+other.Digest.String(), `"manifests":[]`)
		replicas[1].want(202, "DELETE", "manifests/"+d)
		r.put("refused", referrerOf(other, subject, "", "its config is absent")).Want(t, 400)
		Equal(t, "after the delete", r.referrers(other, ""), []string{})
		r.want(400, "GET", "referrers/sha256:00", "DIGEST_INVALID")
	})
}

func TestAPageOfReferrersFitsWhatClientsRead(t *testing.T) {
	t.Parallel()
	r := newDisk(t).start(t)
	subject := r.image("v1", "config")
	for i := range 3 {
		r.push("", referrerOf(subject, r.blob("{}"), "x/y", fmt.Sprint(i)+strings.Repeat(" ", 3<<19)))
	}
	Equal(t, "notes", r.referrers(subject, ""), []string{"0", "1", "2"})
}

// startStock runs distribution's own server on the directory, as earlier releases did.
func (p place) startStock(t *testing.T) replica {
	cfg := &configuration.Configuration{Storage: configuration.Storage{
		"filesystem": {"rootdirectory": p.dir}, "delete": {"enabled": true},
		"maintenance": {"uploadpurging": map[any]any{"enabled": false}},
	}}
	cfg.HTTP.RelativeURLs, cfg.Catalog.MaxEntries = true, 1000
	logrus.SetOutput(io.Discard)
	server := httptest.NewServer(handlers.NewApp(t.Context(), cfg))
	t.Cleanup(server.Close)
	return replica{nil, t, e2e.At(server.Listener.Addr().String())}
}

func TestWhatDistributionStoredIsListedAndTheOtherWayRound(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r, disk := p.start(t), newDisk(t)
		stock, config := disk.startStock(t), describe(digest.SHA256, v1.MediaTypeImageConfig, "{}")
		stock.do("PUT", stock.begin()+"&digest="+config.Digest.String(), "{}").Want(t, 201)
		subject := stock.push("v1", imageOf(config))
		fallback := "sha256-" + subject.Digest.Encoded()
		stock.push(fallback, indexOf(stock.push("", referrerOf(subject, config, "x/y", "tagged")), subject))
		stock.push("", referrerOf(subject, config, "x/y", "lost to a race"))
		odd := imageOf(config)
		odd["subject"] = "not a descriptor"
		stock.push("odd", odd)
		OK(t, os.CopyFS(p.dir, os.DirFS(disk.dir)))

		for range 2 { // from the scan, and from the index that it wrote
			Equal(t, "referrers", r.referrers(subject, ""), []string{"lost to a race", "tagged"})
		}
		r.want(200, "GET", "manifests/odd", JSON(odd))
		if p.Shared() {
			return
		}
		stock = p.startStock(t)
		stock.push(fallback, indexOf(stock.push("", referrerOf(subject, config, "x/y", "after a rollback"))))
		Equal(t, "referrers", r.referrers(subject, ""), []string{"after a rollback", "lost to a race", "tagged"})
		stock.push("", referrerOf(subject, config, "x/y", "untagged after a rollback"))
		r = p.start(t)
		Equal(t, "referrers", r.referrers(subject, ""), []string{"after a rollback", "lost to a race", "tagged", "untagged after a rollback"})
		signature := r.push("signature", referrerOf(subject, r.blob("new"), "x/y", "new"))
		stock.do("GET", "manifests/signature", "", "Accept", v1.MediaTypeImageManifest).Want(t, 200, `"new"`)
		stock.want(200, "GET", "blobs/"+digest.FromString("new").String(), "new")
		r.want(202, "DELETE", "manifests/"+signature.Digest.String())
		stock.want(404, "GET", "manifests/"+signature.Digest.String())
	})
}
