package test

import (
	"database/sql"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/validate"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// roundRobin sends each request to the next of the replicas that are in service. It repeats none.
type roundRobin struct {
	replicas atomic.Pointer[[]depot]
	requests atomic.Int64
}

func (b *roundRobin) listen(t *testing.T) e2e.Endpoint {
	proxy := &httputil.ReverseProxy{ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) {
		replicas := *b.replicas.Load()
		r.Out.URL.Scheme, r.Out.URL.Host = "http", replicas[b.requests.Add(1)%int64(len(replicas))].Host
	}}
	return e2e.At(local(t, proxy.ServeHTTP).Listener.Addr().String())
}

func emptyIndex(note string) string {
	return `{"schemaVersion":2,"manifests":[],"annotations":{"note":"` + note + `"}}`
}

// shutDown does to one database what PostgreSQL does to all when it stops: it ends their sessions and refuses new ones.
func shutDown(t *testing.T, address string) (restart func()) {
	name := path.Base(Must(url.Parse(address)).Path)
	server := Must(sql.Open("pgx", os.Getenv("CLAIMGATE_TEST_POSTGRES")))
	t.Cleanup(func() { OK(t, server.Close()) })
	Must(server.Exec("ALTER DATABASE " + name + " ALLOW_CONNECTIONS false"))
	ended := Must(server.Exec("SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = $1", name))
	Equal(t, "it had sessions", Must(ended.RowsAffected()) > 0, true)
	return func() { Must(server.Exec("ALTER DATABASE " + name + " ALLOW_CONNECTIONS true")) }
}

func TestReplicasAreOneRegistry(t *testing.T) {
	t.Parallel()
	bucket := e2e.StartBucket(t)
	store := database.Postgres(t)
	d := newDepot(t, "storage: {storageDriver: "+bucket.Driver()+"}\nstore: {url: '"+store+"'}")
	survivor, victim := d.serve(t), d.serve(t)
	var balancer roundRobin
	balancer.replicas.Store(&[]depot{survivor, victim})
	d.Server = &e2e.Server{Endpoint: balancer.listen(t)}
	OK(t, push(d.Host+"/app:base", d.builder))

	t.Run("one of racing pushes creates a tag", func(t *testing.T) {
		var winners sync.Map
		var racing sync.WaitGroup
		for i := range 12 {
			racing.Go(func() {
				tag, index := fmt.Sprint("race", i/4), emptyIndex(fmt.Sprint(i))
				if r := d.Do(t, "PUT /v2/app/manifests/"+tag, d.builder, index, "Content-Type", v1.MediaTypeImageIndex); r.Status != 201 {
					r.Want(t, 403)
				} else if _, taken := winners.LoadOrStore(tag, index); taken {
					t.Errorf("%s was created twice", tag)
				}
			})
		}
		racing.Wait()
		for _, tag := range []string{"race0", "race1", "race2"} {
			winner, _ := winners.Load(tag)
			Equal[any](t, tag, d.Do(t, "GET /v2/app/manifests/"+tag, d.builder, "").Body, winner)
		}
	})

	t.Run("nothing acknowledged is lost with a replica", func(t *testing.T) {
		repository := d.repository("app", d.builder)
		subject := Must(repository.Resolve(t.Context(), "base"))
		location := victim.Do(t, "POST /v2/app/blobs/uploads/", d.builder, "").Want(t, 202).Header.Get("Location")
		location = victim.Do(t, "PATCH "+location, d.builder, "begun here, ").Want(t, 202).Header.Get("Location")

		var mu sync.Mutex
		images, signatures := map[string]string{}, map[digest.Digest]bool{}
		acknowledged := func() int {
			mu.Lock()
			defer mu.Unlock()
			return len(images)
		}
		var pushers sync.WaitGroup
		var stop atomic.Bool
		defer pushers.Wait()
		defer stop.Store(true)
		for pusher := range 4 {
			pushers.Go(func() {
				for i := 0; !stop.Load(); i++ {
					tag, image := fmt.Sprint("p", pusher, "-", i), Must(random.Image(64<<10, 2))
					pushErr := remote.Write(reference(d.Host+"/app:"+tag), image, as(d.builder), remote.WithRetryBackoff(remote.Backoff{Steps: 1}))
					signature, attachErr := attach(t, repository, subject, "x/signature", tag)
					mu.Lock()
					if pushErr == nil {
						images[tag] = Must(image.Digest()).String()
					}
					if attachErr == nil {
						signatures[signature.Digest] = true
					}
					mu.Unlock()
				}
			})
		}
		Eventually(t, "pushes go through both replicas", func() bool { return acknowledged() >= 5 })
		OK(t, victim.Kill())
		victim.Wait()
		balancer.replicas.Store(&[]depot{survivor})
		before := acknowledged()
		Eventually(t, "pushes go on", func() bool { return acknowledged() >= before+5 })
		stop.Store(true)
		pushers.Wait()

		balancer.replicas.Store(&[]depot{survivor, d.serve(t)})
		d.Do(t, "PUT "+location+"&digest="+digest.FromString("begun here, ended there").String(), d.builder, "ended there").Want(t, 201)
		listed := Must(remote.List(reference(d.Host+"/app").Context(), as(d.builder)))
		for _, tag := range listed {
			d.Do(t, "HEAD /v2/app/manifests/"+tag, d.builder, "").Want(t, 200)
		}
		for tag, want := range images {
			image := Must(remote.Image(reference(d.Host+"/app:"+tag), as(d.builder)))
			OK(t, validate.Image(image))
			Equal(t, tag, []any{Must(image.Digest()).String(), slices.Contains(listed, tag)}, []any{want, true})
		}
		found := attached(t, repository, subject, "x/signature")
		maps.DeleteFunc(found, func(d digest.Digest, _ bool) bool { return !signatures[d] })
		Equal(t, "signatures", found, signatures)
	})

	t.Run("while the store is down", func(t *testing.T) {
		put := func(replica depot) e2e.Response {
			return replica.Do(t, "PUT /v2/app/manifests/new", d.owner, emptyIndex("new"), "Content-Type", v1.MediaTypeImageIndex)
		}
		restart := shutDown(t, store)
		replicas := []depot{survivor, d.serve(t)} // one loses it, and one starts without it
		for _, replica := range replicas {
			OK(t, validate.Image(Must(remote.Image(reference(replica.Host+"/app:base"), as(d.builder)))))
			upload(t, replica.Endpoint, "app", d.builder, "a layer")
			put(replica).Want(t, http.StatusServiceUnavailable)
			replica.Do(t, "DELETE /v2/app/manifests/base", d.owner, "").Want(t, http.StatusServiceUnavailable)
			replica.Do(t, "GET /v2/app/manifests/new", d.owner, "").Want(t, 404)
		}
		restart()
		for _, replica := range replicas {
			Eventually(t, "tags are written again", func() bool { return put(replica).Status == 201 })
		}
	})

	bucket.Stop()
	Lacks(t, survivor.Do(t, "GET /v2/app/manifests/base", d.builder, "").Want(t, 503, "storage is unavailable").Body, bucket.URL, "docker/registry")
	Lacks(t, survivor.Output(), e2e.BucketSecretKey)
}
