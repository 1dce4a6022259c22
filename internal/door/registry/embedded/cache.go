package embedded

import (
	"net/http"
	"strconv"

	"github.com/maypok86/otter/v2"
	"github.com/opencontainers/go-digest"
)

const (
	// contentCacheBytes is the size of the cache, and maxCachedBytes that of the largest manifest or blob in it.
	contentCacheBytes = 32 << 20
	maxCachedBytes    = 128 << 10
	// entryOverhead is about what an entry takes beside its body.
	entryOverhead = 768
)

// contentCache holds small manifests and blobs by their digests, which is all
// that can never go stale. Whether a repository has that content now, and where
// a tag points, is read from the volume for every request.
type contentCache struct {
	// entries is an otter.Cache, behind an interface so that importers need not compile it again.
	entries interface {
		GetIfPresent(contentKey) (*content, bool)
		Set(contentKey, *content) (*content, bool)
	}
}

type contentKey struct {
	digest   digest.Digest
	manifest bool
}

// content is a body with the values of its headers.
type content struct {
	body                            []byte
	mediaType, length, digest, etag []string
}

func newContentCache() *contentCache {
	return &contentCache{otter.Must(&otter.Options[contentKey, *content]{
		MaximumWeight: contentCacheBytes,
		Weigher:       func(_ contentKey, c *content) uint32 { return uint32(cap(c.body) + entryOverhead) },
		Executor:      func(upkeep func()) { upkeep() }, // it costs less on the spot than a goroutine would
	})}
}

func (c *contentCache) get(key contentKey) (*content, bool) { return c.entries.GetIfPresent(key) }

// add returns body as content, and keeps it if it is small and whole.
func (c *contentCache) add(key contentKey, mediaType string, body []byte) *content {
	made := describeContent(key.digest, mediaType, int64(len(body)))
	made.body = body
	if len(body) <= maxCachedBytes && key.digest.Algorithm().FromBytes(body) == key.digest {
		// The digest may be a part of the request's line, which the cache must not hold on to.
		c.entries.Set(contentKey{digest.Digest(made.digest[0]), key.manifest}, made)
	}
	return made
}

func describeContent(d digest.Digest, mediaType string, size int64) *content {
	etag := `"` + d.String() + `"`
	return &content{
		mediaType: []string{mediaType}, length: []string{strconv.FormatInt(size, 10)},
		digest: []string{etag[1 : len(etag)-1]}, etag: []string{etag},
	}
}

func (c *content) setHeaders(header http.Header) {
	header["Content-Type"], header["Docker-Content-Digest"], header["Etag"] = c.mediaType, c.digest, c.etag
}

// send answers with the whole of c.
func (c *content) send(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	c.setHeaders(header)
	header["Content-Length"] = c.length
	w.WriteHeader(http.StatusOK)
	if r.Method != http.MethodHead {
		_, _ = w.Write(c.body) // a failed write means that the caller has gone
	}
}
