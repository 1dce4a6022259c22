package test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

func TestNixCopy(t *testing.T) {
	t.Parallel()
	issuer, home := authntest.NewIssuer(t), t.TempDir()
	backend, files := fake.FileServer(t)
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
