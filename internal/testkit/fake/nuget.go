package fake

import (
	"archive/zip"
	"bytes"
	"errors"
	"io"
	"net/http"
	"testing"

	"github.com/claimgate/claimgate/internal/testkit"
)

// Feed is a NuGet server whose publish routes differ from claimgate's.
type Feed struct {
	Service
	last string
}

// NewFeed starts a feed that takes key. Its index is at URL + "/v3/index.json".
func NewFeed(t testing.TB, key string) *Feed {
	f := &Feed{}
	keyed := func(next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if keys := r.Header.Values("X-NuGet-ApiKey"); len(keys) != 1 || keys[0] != key {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			next(w, r)
		}
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /v3/index.json", func(w http.ResponseWriter, r *http.Request) {
		if f.require(w, r.Header.Get("X-NuGet-ApiKey") == "", "no key on the index") {
			reply(w, http.StatusOK, object{"version": "3.0.0", "resources": []object{
				{"@id": f.URL + "/publish", "@type": "PackagePublish/2.0.0"},
				{"@id": f.URL + "/symbols", "@type": []string{"SymbolPackagePublish/4.9.0"}},
				{"@id": f.URL + "/flat/", "@type": "PackageBaseAddress/3.0.0", "comment": "kept"},
			}})
		}
	})
	routes.HandleFunc("PUT /publish/{$}", keyed(f.receive))
	routes.HandleFunc("PUT /symbols/{$}", keyed(f.receive))
	routes.HandleFunc("DELETE /publish/{id}/{version}", keyed(Answer(http.StatusNoContent, "")))
	routes.HandleFunc("POST /publish/{id}/{version}", keyed(Answer(http.StatusOK, "")))
	f.start(t, routes)
	return f
}

func (f *Feed) receive(w http.ResponseWriter, r *http.Request) {
	form, err := r.MultipartReader()
	if !f.require(w, err == nil, "a multipart body") {
		return
	}
	part := testkit.Must(form.NextPart())
	content := string(testkit.Must(io.ReadAll(part)))
	_, err = form.NextPart()
	switch {
	case !f.require(w, part.FileName() != "" && errors.Is(err, io.EOF), "exactly one file part"):
	case content == f.last:
		w.WriteHeader(http.StatusConflict)
	default:
		f.last = content
		w.WriteHeader(http.StatusCreated)
	}
}

// Last returns the latest package that the feed took.
func (f *Feed) Last() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last
}

// Nuspec returns a manifest for the package id.
func Nuspec(id string) string {
	return `<?xml version="1.0" encoding="utf-8"?><package xmlns="http://schemas.microsoft.com/packaging/2011/08/nuspec.xsd"><metadata><id>` + id +
		`</id><version>1.0.0</version><authors>a</authors><description>d</description></metadata></package>`
}

// Zip returns an archive of names and contents in turn.
func Zip(entries ...string) string {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for i := 0; i < len(entries); i += 2 {
		testkit.Must(io.WriteString(testkit.Must(archive.Create(entries[i])), entries[i+1]))
	}
	testkit.Must(0, archive.Close())
	return out.String()
}
