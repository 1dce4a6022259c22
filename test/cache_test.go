package test

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// fileServer is a plain HTTP store. It fails the test if a caller's credential reaches it.
func fileServer(t *testing.T) (url string, files *sync.Map) {
	files = &sync.Map{}
	files.Store("/nix-cache-info", "StoreDir: /nix/store\n")
	return local(t, func(w http.ResponseWriter, r *http.Request) {
		Equal(t, "Authorization", r.Header.Get("Authorization"), "")
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			files.Store(r.URL.Path, string(Must(io.ReadAll(r.Body))))
			w.WriteHeader(http.StatusNoContent)
		} else if content, ok := files.Load(r.URL.Path); ok {
			fmt.Fprint(w, content)
		} else {
			w.WriteHeader(http.StatusNotFound)
		}
	}).URL, files
}

func TestNixCopy(t *testing.T) {
	t.Parallel()
	issuer, home := authntest.NewIssuer(t), t.TempDir()
	backend, files := fileServer(t)
	s := e2e.Serve(t, t.TempDir(), e2e.Example(t, "nix-cache/config.yaml", issuer, "http://127.0.0.1:8501", backend)+"apiKeys: {enabled: true}")
	nix := func(args ...string) e2e.Result {
		return e2e.Command{
			Args: append([]string{Program(t, "nix"), "--extra-experimental-features", "nix-command", "--store", filepath.Join(home, "root"), "--option", "substituters", ""}, args...),
			Env:  []string{"HOME=" + home, "XDG_CACHE_HOME=" + t.TempDir(), "NIX_CONF_DIR=" + home},
		}.Run(t)
	}
	add := func(content string) (path, narinfo string) {
		path = strings.TrimSpace(nix("store", "add-file", Write(t, home, "file", content)).Want(t, 0).Stdout)
		return path, "/" + filepath.Base(path)[:32] + ".narinfo"
	}
	copyWith := func(token, path string) e2e.Result {
		return nix("copy", "--option", "netrc-file", Write(t, home, "netrc", "machine 127.0.0.1 login oidc password "+token+"\n"), "--to", s.URL, path)
	}
	path, narinfo := add("one")
	copyWith(job(issuer, "cache.example.com", otherRef), path).Want(t, 1, "403", "does not allow create")
	_, stored := files.Load(narinfo)
	Equal(t, "stored from another branch", stored, false)
	copyWith(job(issuer, "cache.example.com", mainRef), path).Want(t, 0)
	s.Do(t, "GET "+narinfo, "", "").Want(t, 200, path)

	path, narinfo = add("two")
	netrc := filepath.Join(home, "login-netrc")
	e2e.Claimgate(t, []string{"CLAIMGATE_ID_TOKEN=" + job(issuer, "cache.example.com", mainRef)}, "login", "nix", s.URL, "--audience", "cache.example.com", "--netrc", netrc).Want(t, 0)
	nix("copy", "--option", "netrc-file", netrc, "--to", s.URL, path).Want(t, 0)
	s.Do(t, "GET "+narinfo, "", "").Want(t, 200, path)
}

func TestCacheDoor(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	backend, _ := fileServer(t)
	config := func(flags string) string {
		return e2e.Trusting(issuer, `cache: {backend: {url: `+backend+`}, repository: nix, `+flags+`}
			http: {auth: {bearer: {oidc: [{$TRUST, audiences: [a], claims: {ref: [refs/heads/*]}, claimMapping: {username: claims.ref}}]}}}
			accessControl: {repositories: {nix: {policies: [{users: [refs/heads/main], actions: [read, create]}]}}}`)
	}
	good, denied, refused, stale := job(issuer, "a", mainRef), job(issuer, "a", otherRef), job(issuer, "a", "refs/tags/v1"), job(issuer, "a", mainRef, claims{"exp": 1})
	s := e2e.Serve(t, t.TempDir(), config(""))
	statuses := func(line string, want ...int) {
		t.Helper()
		var got []int
		for _, token := range []string{good, denied, refused, stale, ""} {
			got = append(got, s.Do(t, line, token, "").Status)
		}
		Equal(t, line+" as good, denied, refused, stale and nobody", got, want)
	}
	statuses("GET /nix-cache-info", 200, 200, 200, 200, 200)
	statuses("PUT /a", 405, 405, 405, 405, 405)
	statuses("POST /pin/a", 405, 405, 405, 405, 405)

	s.Reconfigure(t, config("allowPut: true"))
	statuses("PUT /a", 204, 403, 403, 401, 401)
	statuses("POST /pin/a", 204, 403, 403, 401, 401)
	statuses("DELETE /a", 405, 405, 405, 405, 405)
	statuses("GET /x/%2e%2e/a", 400, 400, 400, 400, 400)
	statuses("POST /exchange", 404, 404, 404, 404, 404)
	Equal(t, "challenge", s.Do(t, "PUT /a", "", "").Header.Get("WWW-Authenticate"), `Basic realm="claimgate"`)

	s.Reconfigure(t, config("allowDelete: true, protectReads: true"))
	statuses("HEAD /a", 200, 403, 401, 401, 401)
	statuses("DELETE /a", 403, 403, 403, 401, 401)

	// Losing the last issuer opens the cache, so only a restart may do that.
	for i, flag := range []string{"allowPut", "allowDelete"} {
		Write(t, s.Dir, "config.yaml", "cache: {backend: {url: "+backend+"}, "+flag+": true}\naccessControl: {repositories: {}}")
		s.AwaitOutput(t, "to remove the last issuer", i+1)
		statuses("PUT /a", 405, 405, 405, 405, 405)
		statuses("DELETE /a", 403, 403, 403, 401, 401)
	}
	s.Reconfigure(t, "cache: {backend: {url: "+backend+"}}\naccessControl: {repositories: {}}")
	statuses("DELETE /a", 405, 405, 405, 405, 405)

	s = e2e.Serve(t, t.TempDir(), "cache: {backend: {url: "+backend+"}, allowPut: true}")
	statuses("PUT /a", 204, 204, 204, 204, 204)
	statuses("DELETE /a", 405, 405, 405, 405, 405)
}
