package fake

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Registry holds manifests and tags as distribution does: it ignores tag parameters,
// and a delete by digest takes the manifest's tags. It accepts blobs and keeps none.
type Registry struct {
	// Blocked answers 412 for the tags in it, as Harbor does for a vulnerable image.
	Blocked []string
	// Secretive answers 403 for an absent tag, as Artifactory can.
	Secretive bool
	// Referrers turns on the referrers API, which distribution lacks.
	Referrers bool

	mu           sync.Mutex
	repositories map[string]*repository
	requests     []string
}

type repository struct {
	manifests map[string]manifest // by digest
	tags      map[string]string
}

type manifest struct{ mediaType, body string }

// registryPage is small, so that every list has pages.
const registryPage = 3

var registryRoute = regexp.MustCompile(`^/v2/(.+)/(blobs/uploads|manifests|blobs|referrers|tags)/([^/]*)$`)

// Digest returns the SHA-256 digest of content.
func Digest(content string) string { return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(content))) }

// Digest512 returns the SHA-512 digest of content.
func Digest512(content string) string {
	return fmt.Sprintf("sha512:%x", sha512.Sum512([]byte(content)))
}

func (g *Registry) create(name string) *repository {
	if g.repositories == nil {
		g.repositories = map[string]*repository{}
	}
	if g.repositories[name] == nil {
		g.repositories[name] = &repository{map[string]manifest{}, map[string]string{}}
	}
	return g.repositories[name]
}

// Put stores a manifest under the tags, and returns its digest. One that lists manifests is an index.
func (g *Registry) Put(name, body string, tags ...string) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.create(name).put(Digest(body), body, tags...)
	return Digest(body)
}

func (r *repository) put(digest, body string, tags ...string) {
	m := manifest{"application/vnd.oci.image.manifest.v1+json", body}
	if strings.Contains(body, `"manifests"`) {
		m.mediaType = "application/vnd.oci.image.index.v1+json"
	}
	r.manifests[digest] = m
	for _, tag := range tags {
		r.tags[tag] = digest
	}
}

// Tags maps a repository's tags to their digests. It is nil if there is no such repository.
func (g *Registry) Tags(name string) map[string]string {
	g.mu.Lock()
	defer g.mu.Unlock()
	if r := g.repositories[name]; r != nil {
		return maps.Clone(r.tags)
	}
	return nil
}

// Requests returns the method and target of each request since the last call.
func (g *Registry) Requests() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	requests := g.requests
	g.requests = nil
	return requests
}

func registryError(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string][]map[string]string{"errors": {{"code": code}}})
}

func (g *Registry) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	g.mu.Lock()
	defer g.mu.Unlock()
	match := registryRoute.FindStringSubmatch(r.URL.EscapedPath())
	if match == nil {
		return
	}
	g.requests = append(g.requests, r.Method+" "+r.URL.RequestURI())
	name, kind, last := match[1], match[2], match[3]
	if r.Method == http.MethodPost || r.Method == http.MethodPut {
		g.create(name)
	}
	switch repo := g.repositories[name]; {
	case repo == nil:
		registryError(w, http.StatusNotFound, "NAME_UNKNOWN")
	case kind == "tags":
		repo.serveTags(w, r)
	case kind == "referrers" && g.Referrers:
		repo.serveReferrers(w, r, last)
	case kind == "manifests" && r.Method == http.MethodPut:
		repo.servePut(w, last, string(body))
	case kind == "manifests":
		g.serveManifest(w, r, repo, last)
	case kind == "blobs/uploads" && r.Method == http.MethodPut:
		w.WriteHeader(http.StatusCreated)
	case kind == "blobs/uploads" || r.Method == http.MethodDelete:
		w.Header().Set("Location", "/v2/"+name+"/blobs/uploads/id")
		w.WriteHeader(http.StatusAccepted)
	default:
		registryError(w, http.StatusNotFound, "BLOB_UNKNOWN")
	}
}

// pageOf returns the part of the sorted names that req asks for, and links to the next.
func pageOf(w http.ResponseWriter, req *http.Request, names []string) []string {
	names = slices.DeleteFunc(names, func(name string) bool { return name <= req.FormValue("last") })
	if len(names) > registryPage {
		names = names[:registryPage]
		w.Header().Set("Link", "<"+req.URL.Path+"?last="+names[registryPage-1]+`>; rel="next"`)
	}
	return names
}

func (r *repository) serveTags(w http.ResponseWriter, req *http.Request) {
	_ = json.NewEncoder(w).Encode(map[string][]string{"tags": pageOf(w, req, slices.Sorted(maps.Keys(r.tags)))})
}

func (r *repository) serveReferrers(w http.ResponseWriter, req *http.Request, subject string) {
	digests := slices.DeleteFunc(slices.Sorted(maps.Keys(r.manifests)), func(digest string) bool {
		var m struct{ Subject struct{ Digest string } }
		return json.Unmarshal([]byte(r.manifests[digest].body), &m) != nil || m.Subject.Digest != subject
	})
	page := []map[string]string{}
	for _, digest := range pageOf(w, req, digests) {
		page = append(page, map[string]string{"digest": digest})
	}
	_ = json.NewEncoder(w).Encode(map[string][]map[string]string{"manifests": page})
}

func (r *repository) servePut(w http.ResponseWriter, reference, body string) {
	switch digest := Digest(body); {
	case !strings.Contains(reference, ":"):
		r.put(digest, body, reference)
	case reference == digest || reference == Digest512(body):
		r.put(reference, body)
	default:
		registryError(w, http.StatusBadRequest, "DIGEST_INVALID")
		return
	}
	w.WriteHeader(http.StatusCreated)
}

func (g *Registry) serveManifest(w http.ResponseWriter, r *http.Request, repo *repository, reference string) {
	digest, tagged := repo.tags[reference]
	if !tagged {
		digest = reference
	}
	m, found := repo.manifests[digest]
	switch {
	case !found && g.Secretive:
		registryError(w, http.StatusForbidden, "DENIED")
	case found && r.Method == http.MethodDelete:
		maps.DeleteFunc(repo.tags, func(tag, target string) bool { return tag == reference || target == reference })
		delete(repo.manifests, reference)
		w.WriteHeader(http.StatusAccepted)
	case !found || !strings.Contains(strings.Join(r.Header.Values("Accept"), ","), m.mediaType):
		registryError(w, http.StatusNotFound, "MANIFEST_UNKNOWN")
	case slices.Contains(g.Blocked, reference):
		registryError(w, http.StatusPreconditionFailed, "PROJECTPOLICYVIOLATION")
	default:
		w.Header().Set("Content-Type", m.mediaType)
		w.Header().Set("Content-Length", strconv.Itoa(len(m.body)))
		w.Header().Set("Docker-Content-Digest", digest)
		w.Header().Set("Cache-Control", "public, max-age=60, s-maxage=600")
		if r.Method == http.MethodGet {
			_, _ = io.WriteString(w, m.body)
		}
	}
}
