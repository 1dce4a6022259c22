package embedded_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/gc"
	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func (p place) collect(t *testing.T, options gc.Options) (gc.Result, error) {
	options.UploadTimeout, options.Removed = time.Duration(*p.UploadTimeout), func(_, _ gc.Amount) {}
	if options.Scanned == nil {
		options.Scanned = func(gc.Repository) {}
	}
	return gc.Run(t.Context(), Must(p.Volume(t.Context())), options)
}

func blobPath(content string) string { return "blobs/" + digest.FromString(content).String() }

func TestCollectionFreesWhatIsDeadAndNothingElse(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r := p.start(t)
		deleted := r.push("deleted", imageOf(r.blob("shared"), r.blob(large), r.blob("mounted")))
		r.want(201, "POST", "/v2/app/0/blobs/uploads/?from=app&mount="+digest.FromString("mounted").String())
		r.do("PUT", "/v2/app/0/manifests/v1", JSON(imageOf(describe(digest.SHA256, "x/y", "mounted"))), "Content-Type", v1.MediaTypeImageManifest).Want(t, 201)
		child := r.image("", "shared")
		inner := r.push("", indexOf(child))
		r.push("live", indexOf(inner))
		signature := r.push("", referrerOf(child, r.blob("signature"), "x/y", "of the child"))
		countersignature := r.push("", referrerOf(signature, r.blob("countersignature"), "x/y", "of the signature"))
		orphan := r.push("", referrerOf(deleted, r.blob("orphan"), "x/y", "of the deleted image"))
		replaced := r.image("moved", "replaced")
		long := describe(digest.SHA512, "x/y", "long")
		r.do("POST", "blobs/uploads/?digest="+long.Digest.String(), "long").Want(t, 201)
		r.put(digest.SHA512.FromString(JSON(imageOf(long))).String()+"?tag=moved", imageOf(long)).Want(t, 201)
		r.want(202, "DELETE", "manifests/"+deleted.Digest.String())
		OK(t, r.Close())

		before := p.stored()
		planned := Must(p.collect(t, gc.Options{DryRun: true}))
		Equal(t, "stored after a dry run", p.stored(), before)
		Equal(t, "freed", planned.Freed, gc.Amount{Count: 2, Bytes: int64(len(large)) + deleted.Size})
		Equal(t, "untagged", planned.Untagged, 2)
		Equal(t, "the real run", Must(p.collect(t, gc.Options{})), planned)
		Equal(t, "the space is free", p.stored() <= before-planned.Freed.Bytes, true)
		reader := p.start(t)
		reader.want(200, "GET", blobPath("replaced"))

		Equal(t, "freed", Must(p.collect(t, gc.Options{DeleteUntagged: true})).Freed.Count, 4)
		Equal(t, "left over", Must(p.collect(t, gc.Options{DeleteUntagged: true})).Freed, gc.Amount{})
		for _, path := range []string{"manifests/" + orphan.Digest.String(), "manifests/" + replaced.Digest.String(), blobPath("replaced"), blobPath("mounted")} {
			reader.want(404, "GET", path)
		}
		for _, manifest := range []v1.Descriptor{child, inner, signature, countersignature} {
			reader.want(200, "GET", "manifests/"+manifest.Digest.String())
		}
		for _, path := range []string{
			"manifests/live", "manifests/moved", "blobs/" + long.Digest.String(), blobPath("shared"), blobPath("countersignature"), "/v2/app/0/" + blobPath("mounted"),
		} {
			reader.want(200, "GET", path)
		}
		Equal(t, "referrers", reader.referrers(child, ""), []string{"of the child"})
		reader.push("again", imageOf(reader.blob(large)))
	})
}

func TestCollectionSparesAPushUnderWay(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r := p.start(t)
		deleted := r.image("", "found")
		r.want(202, "DELETE", "manifests/"+deleted.Digest.String())
		OK(t, r.Close())

		// A push that only asks for a blob relies on it from then on.
		r = p.start(t)
		r.want(200, "HEAD", blobPath("found"))
		_, err := p.collect(t, gc.Options{})
		Equal(t, "refused", errors.Is(err, volume.ErrBusy), true)
		child, layer, location := r.image("", "found"), r.blob("sent"), r.patch(r.begin(), "half")
		OK(t, r.Close())

		// It survives even a collection between two servers.
		Equal(t, "pending", Must(p.collect(t, gc.Options{DeleteUntagged: true})).Pending, gc.Amount{Count: 1, Bytes: 4})
		r = p.start(t)
		r.do("PUT", location+"&digest="+digest.FromString("half and half").String(), " and half").Want(t, 201)
		r.push("v1", indexOf(child, r.push("", imageOf(layer))))
	})
}

func TestPushesWaitForACollectionAndPullsGoOn(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		before := p.start(t)
		before.image("v1", "config")
		OK(t, before.Close())
		r, pushed := p.withTimeout(time.Second).start(t), make(chan struct{})
		Must(p.collect(t, gc.Options{Scanned: func(gc.Repository) {
			go func() {
				defer close(pushed)
				r.push("v2", indexOf())
			}()
			r.want(200, "GET", "manifests/v1")
			r.want(200, "GET", blobPath("config"))
			_, err := p.collect(t, gc.Options{})
			Equal(t, "a second one is refused", errors.Is(err, volume.ErrBusy), true)
			select {
			case <-pushed:
				t.Error("the push did not wait")
			case <-time.After(300 * time.Millisecond):
			}
		}}))
		<-pushed
		Eventually(t, "the quiet server lets it run again", func() bool {
			_, err := p.collect(t, gc.Options{})
			return err == nil
		})
		r.want(200, "GET", "tags/list", `["v1","v2"]`)
	})
}

func TestCollectionEmptiesARegistry(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		r := p.start(t)
		r.push("", referrerOf(r.image("v1", "config"), r.blob("signature"), "x/y", ""))
		r.blob("never named")
		r.patch(r.begin(), large)
		r.want(202, "DELETE", "manifests/v1")
		OK(t, r.Close())
		// No time is recent for a timeout below zero.
		Equal(t, "uploads", Must(p.withTimeout(-time.Minute).collect(t, gc.Options{DeleteUntagged: true})).Uploads.Count, 1)
		Equal(t, "stored", p.stored(), 0)
		p.start(t).want(200, "GET", "/v2/_catalog", "[]")
	})
}

func TestCollectionStopsAtWhatItCannotRead(t *testing.T) {
	t.Parallel()
	p := newDisk(t)
	r := p.start(t)
	damaged, deleted := r.image("damaged", "config"), r.image("deleted", large)
	r.want(202, "DELETE", "manifests/"+deleted.Digest.String())
	OK(t, r.Close())
	Write(t, p.dir, volume.BlobData(damaged.Digest), "{")
	before := p.stored()
	_, err := p.collect(t, gc.Options{})
	ErrorWith(t, err, "app", damaged.Digest.String(), "nothing was removed")
	Equal(t, "stored", p.stored(), before)

	p.start(t).want(202, "DELETE", "manifests/"+damaged.Digest.String())
	Write(t, p.dir, volume.Repository("app").Tag("torn"), "")
	_, err = p.collect(t, gc.Options{})
	ErrorWith(t, err, "the tag torn", "delete it")
	p.start(t).want(202, "DELETE", "manifests/torn")
	unmounted := filepath.Join(p.dir, volume.RepositoriesDir, "unmounted")
	OK(t, os.Symlink(filepath.Join(p.dir, "nowhere"), unmounted))
	_, err = p.collect(t, gc.Options{})
	ErrorWith(t, err, "unmounted", "nothing was removed")
	OK(t, os.Remove(unmounted))
	Equal(t, "freed", Must(p.collect(t, gc.Options{})).Freed.Count, 3)
}

func TestTheLeaseOfAKilledProcessLapses(t *testing.T) {
	t.Parallel()
	p := newBucket(t)
	lease := Write(t, p.dir, "claimgate/locks/push-killed", "push")
	v := Must(p.Volume(t.Context()))
	_, err := v.Lock(t.Context(), volume.Collecting)
	Equal(t, "at first", errors.Is(err, volume.ErrBusy), true)
	OK(t, os.Chtimes(lease, time.Time{}, time.Now().Add(-2*volume.LeaseLife)))
	Must(p.collect(t, gc.Options{}))
}
