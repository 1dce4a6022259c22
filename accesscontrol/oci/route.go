package oci

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
)

// maxTags bounds the tag parameters of one manifest push.
const maxTags = 64

type routeKind int

const (
	routeBase routeKind = iota
	routeCatalog
	routeTags
	routeManifest
	routeBlob
	routeReferrers
	routeStartUpload
	routeUpload
)

var routeMethods = [...][]string{
	routeBase:        {http.MethodGet, http.MethodHead},
	routeCatalog:     {http.MethodGet, http.MethodHead},
	routeTags:        {http.MethodGet, http.MethodHead},
	routeReferrers:   {http.MethodGet, http.MethodHead},
	routeManifest:    {http.MethodGet, http.MethodHead, http.MethodPut, http.MethodDelete},
	routeBlob:        {http.MethodGet, http.MethodHead, http.MethodDelete},
	routeStartUpload: {http.MethodPost},
	routeUpload:      {http.MethodGet, http.MethodHead, http.MethodPatch, http.MethodPut, http.MethodDelete},
}

// route is what a request asks of a registry.
type route struct {
	kind       routeKind
	repository string
	reference  string // manifest routes only
	digest     string // of a manifest or blob, if the path has one
	// action is what the request needs, unless the caller has or.
	action, or accesscontrol.Action
	// tags are those that a manifest push would write.
	tags []string
	// mount says that the query has mount parameters; source is their repository if they are sound.
	mount  bool
	source string
}

var uploadGrammar = regexp.MustCompile(`^[a-zA-Z0-9_=-][a-zA-Z0-9_.=-]*$`)

// validDigest takes any algorithm. It is no regular expression, which would cost a pull more than its decision.
func validDigest(digest string) bool {
	algorithm, encoded, _ := strings.Cut(digest, ":")
	separated := true
	for _, c := range []byte(algorithm) {
		switch {
		case c >= 'a' && c <= 'z' || c >= '0' && c <= '9':
			separated = false
		case !separated && strings.IndexByte("+._-", c) >= 0:
			separated = true
		default:
			return false
		}
	}
	for _, c := range []byte(encoded) {
		if !wordByte(c) && c != '=' && c != '-' {
			return false
		}
	}
	return !separated && encoded != "" && len(encoded) <= 512
}

func wordByte(c byte) bool {
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '_'
}

func validTag(tag string) bool {
	for i := range len(tag) {
		if c := tag[i]; !wordByte(c) && (i == 0 || c != '.' && c != '-') {
			return false
		}
	}
	return tag != "" && len(tag) <= 128
}

var colonDecoder = strings.NewReplacer("%3A", ":", "%3a", ":")

// parseRoute accepts only requests that every registry reads the same way.
// Refusals quote nothing from the request.
func parseRoute(r *http.Request) (route, *Refusal) {
	// RawPath is set whenever the path was escaped in a way that it need not be. Only a digest can hold a colon.
	if r.URL.RawPath != "" && colonDecoder.Replace(r.URL.RawPath) != r.URL.Path {
		return route{}, refuse(http.StatusBadRequest, "NAME_INVALID", "in the path, only the colon of a digest may be percent-encoded")
	}
	rt, refusal := parsePath(r.URL.Path)
	if refusal != nil {
		return route{}, refusal
	}
	if !slices.Contains(routeMethods[rt.kind], r.Method) {
		refusal = refuse(http.StatusMethodNotAllowed, "UNSUPPORTED", "the method is not allowed on this route")
		refusal.Header = http.Header{"Allow": {strings.Join(routeMethods[rt.kind], ", ")}}
		return route{}, refusal
	}
	rt.action, rt.or = rt.needs(r.Method)
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return rt, nil
	}
	return rt, rt.parseWrite(r)
}

func (rt *route) needs(method string) (action, or accesscontrol.Action) {
	reads := method == http.MethodGet || method == http.MethodHead
	switch {
	case rt.kind == routeBase:
		return actionPing, ""
	case rt.kind == routeCatalog:
		return actionCatalog, ""
	// Whoever may start an upload may see how far it is, and cancel it.
	case rt.kind == routeUpload && reads:
		return accesscontrol.Read, accesscontrol.Create
	case rt.kind == routeUpload && method == http.MethodDelete:
		return accesscontrol.Create, accesscontrol.Delete
	case reads:
		return accesscontrol.Read, ""
	case method == http.MethodDelete:
		return accesscontrol.Delete, ""
	}
	return accesscontrol.Create, ""
}

func (rt *route) deletesByDigest() bool { return rt.action == accesscontrol.Delete && rt.digest != "" }

// parsePath reads from the right, because "manifests", "blobs" and "tags" are legal parts of a name.
func parsePath(path string) (route, *Refusal) {
	rest, ok := strings.CutPrefix(path, "/v2/")
	switch {
	case path == "/v2" || ok && rest == "":
		return route{kind: routeBase}, nil
	case !ok:
		return route{}, errNoRoute()
	case rest == "_catalog":
		return route{kind: routeCatalog}, nil
	}
	rest, last := cutLast(rest)
	name, keyword := cutLast(rest)
	rt := route{repository: name}
	switch {
	case keyword == "tags" && last == "list":
		rt.kind = routeTags
	case keyword == "manifests":
		if rt.kind, rt.reference = routeManifest, last; validDigest(last) {
			rt.digest = last
		} else if !validTag(last) {
			return route{}, refuse(http.StatusBadRequest, "MANIFEST_INVALID", "the reference is neither a tag nor a digest")
		}
	case keyword == "blobs" || keyword == "referrers":
		if rt.kind = routeBlob; keyword == "referrers" {
			rt.kind = routeReferrers
		}
		if rt.digest = last; !validDigest(last) {
			return route{}, refuse(http.StatusBadRequest, "DIGEST_INVALID", "the digest is malformed")
		}
	case keyword == "uploads" && strings.HasSuffix(name, "/blobs") && (last == "" || uploadGrammar.MatchString(last)):
		if rt.kind, rt.repository = routeUpload, strings.TrimSuffix(name, "/blobs"); last == "" {
			rt.kind = routeStartUpload
		}
	default:
		return route{}, errNoRoute()
	}
	if !accesscontrol.ValidRepository(rt.repository) {
		return route{}, refuse(http.StatusBadRequest, "NAME_INVALID",
			"a repository name has at most 255 lower-case letters and digits, joined by single separators (/ . _ -)")
	}
	return rt, nil
}

func errNoRoute() *Refusal { return refuse(http.StatusNotFound, "UNSUPPORTED", "no such route") }

func cutLast(path string) (before, last string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// parseWrite reads the parameters that widen what a write touches.
func (rt *route) parseWrite(r *http.Request) *Refusal {
	// Parsers differ on a malformed query, on semicolons above all.
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return refuse(http.StatusBadRequest, "UNSUPPORTED", "the query string is malformed")
	}
	if rt.kind == routeStartUpload || rt.kind == routeUpload {
		// Some registries let a form body override the query.
		contentType := strings.ToLower(strings.Join(r.Header.Values("Content-Type"), ","))
		if r.ContentLength != 0 && (strings.Contains(contentType, "x-www-form-urlencoded") || strings.Contains(contentType, "multipart/")) {
			return refuse(http.StatusBadRequest, "BLOB_UPLOAD_INVALID", "an upload may not be a form; send Content-Type: application/octet-stream")
		}
		rt.mount = query.Has("mount") || query.Has("from")
		if from := query["from"]; len(from) == 1 && len(query["mount"]) == 1 && accesscontrol.ValidRepository(from[0]) {
			rt.source = from[0]
		}
	}
	if rt.kind != routeManifest || r.Method != http.MethodPut {
		return nil
	}
	switch extra := query["tag"]; {
	case validTag(rt.reference) && len(extra) > 0:
		return refuse(http.StatusBadRequest, "MANIFEST_INVALID", "tag parameters need a digest as the reference")
	case validTag(rt.reference):
		rt.tags = []string{rt.reference}
	case len(extra) > maxTags:
		return refuse(http.StatusRequestURITooLong, "MANIFEST_INVALID", "more than the limit of 64 tag parameters")
	default:
		for _, tag := range extra {
			if tag = strings.TrimSpace(tag); !validTag(tag) {
				return refuse(http.StatusBadRequest, "MANIFEST_INVALID", "a tag parameter is malformed")
			}
			rt.tags = append(rt.tags, tag)
		}
		slices.Sort(rt.tags)
		rt.tags = slices.Compact(rt.tags)
	}
	return nil
}

// scope returns what a client should ask its token service for.
func (rt *route) scope() string {
	switch {
	case rt.kind == routeBase:
		return ""
	case rt.kind == routeCatalog:
		return "registry:catalog:*"
	case rt.action == accesscontrol.Read:
		return "repository:" + rt.repository + ":pull"
	case rt.action == accesscontrol.Delete:
		return "repository:" + rt.repository + ":delete"
	}
	return "repository:" + rt.repository + ":pull,push"
}
