package oci_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/accesscontrol/oci"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

func TestTagParametersWorkBeforeARegistryThatIgnoresThem(t *testing.T) {
	f, body := newFixture(t), image("new")
	sha256, sha512 := fake.Digest(body), fake.Digest512(body)
	for _, c := range []struct {
		user, reference, tags string
		status                int
	}{
		{"creator", sha256, "a b", 201}, {"creator", sha256, "a stable", 403}, {"mover", sha256, "stable", 201}, {"mover", sha256, "a", 403},
		{"owner", sha256, "a stable", 201}, {"owner", sha512, "a stable", 201}, {"mover", sha512, "stable", 403}, {"owner", digest, "stable", 400},
	} {
		registry, tags := stocked(), strings.Fields(c.tags)
		line := "PUT /v2/app/manifests/" + c.reference + "?tag=" + strings.Join(tags, "&tag=")
		w := serve(f.guard(deletePolicy).Protect(registry), request(f.token(c.user), line, body))
		Equal(t, c.user+" "+line, w.Code, c.status)
		for _, tag := range tags {
			Equal(t, line+" moved "+tag, registry.Tags("app")[tag] == sha256, c.status == 201)
		}
		if c.status == 201 {
			Equal(t, "OCI-Tag", w.Header().Values("OCI-Tag"), tags)
			Equal(t, "Location", w.Header().Get("Location"), "/v2/app/manifests/"+c.reference)
		}
	}
	r := request(f.token("owner"), "PUT /v2/app/manifests/"+sha256+"?tag=a", body)
	Equal(t, "where the answer is not seen", checked(f.guard(deletePolicy), r, stocked(), 201), 400)
}

func TestTagsThatTheRegistryWillNotServe(t *testing.T) {
	f := newFixture(t)
	guard := f.guard(deletePolicy)
	for _, c := range []struct {
		user, tag string
		status    int
	}{
		{"owner", "stable", 201}, {"owner", "new", 201}, {"creator", "stable", 403}, {"creator", "new", 201}, {"mover", "stable", 201}, {"mover", "new", 403},
	} {
		registry := stocked()
		registry.Blocked, registry.Secretive = []string{"stable"}, true
		r := request(f.token(c.user), "PUT /v2/app/manifests/"+c.tag, "{}")
		Equal(t, c.user+" "+c.tag, []int{checked(guard, r, registry, 201), serve(guard.Protect(registry), r).Code}, []int{c.status, c.status})
		if c.user == "owner" {
			Equal(t, "requests", registry.Requests(), []string{"PUT /v2/app/manifests/" + c.tag})
		}
	}
}

func TestEventsSayWhatIsKnownOfATag(t *testing.T) {
	f := newFixture(t)
	for _, registry := range []http.Handler{stocked(), indexed{stocked()}} {
		for _, tag := range []string{"new", "stable"} {
			serve(f.guard(deletePolicy).Protect(registry), request(f.token("owner"), "PUT /v2/app/manifests/"+tag, "{}"))
		}
	}
	var actions []string
	for _, e := range f.events {
		actions = append(actions, e.Action)
	}
	Equal(t, "actions", actions, []string{"push", "push", "create", "update"})
}

func TestOnlyContentForAnyoneIsLeftToSharedCaches(t *testing.T) {
	f, registry := newFixture(t), &fake.Registry{}
	registry.Put("public", "{}", "v1")
	get := func(token, path string) string {
		r := request(token, "GET /v2/"+path, "")
		r.Header.Set("Accept", "application/vnd.oci.image.manifest.v1+json")
		return strings.Join(serve(f.guard(policy).Protect(registry), r).Result().Header.Values("Cache-Control"), "|")
	}
	Equal(t, "anonymous", get("", "public/manifests/v1"), "public, max-age=60, s-maxage=600")
	Equal(t, "a manifest", get(f.token("alice"), "public/manifests/v1"), "private, max-age=60")
	Equal(t, "tags", get(f.token("alice"), "public/tags/list"), "private")
	Equal(t, "a refusal", get(f.token("alice"), "other/tags/list"), "private")
}

func TestACallerCannotSpeakAsTheGuard(t *testing.T) {
	f := newFixture(t)
	r := request(f.token("alice"), "GET /v2/app/tags/list", "")
	r.Header.Set(oci.AskHeader, "create")
	w := serve(f.guard(policy).Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Seen"] = append([]string{"request"}, r.Header[oci.AskHeader]...)
	})), r)
	Equal(t, "seen", w.Header()["Seen"], []string{"request"})
}
