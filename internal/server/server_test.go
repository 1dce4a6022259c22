package server_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/doors"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/doortest"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

func TestEachSecretRotatesOnItsOwn(t *testing.T) {
	t.Parallel()
	behind := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		fmt.Fprint(w, password)
	}))
	defer behind.Close()
	issuer, dir := authntest.NewIssuer(t), t.TempDir()
	sound := map[string]string{"password": "old", "backend-ca": NewECKey().CertPEM, "issuer-ca": issuer.CA, "signing-key": NewECKey().KeyPEM, "app-key": NewRSAKey(2048).KeyPEM}
	for name, content := range sound {
		Write(t, dir, name, content)
	}
	Write(t, dir, "admin", "admin-first")
	s := doortest.Serve(t, dir, e2e.Trusting(issuer, `
		http: {auth: {bearer: {oidc: [{issuer: $ISSUER, certificateAuthorityFile: issuer-ca, audiences: [a]}]}}}
		admin: {tokenFile: admin}
		tokenService: {issuer: i, services: [s], signingKeyFile: signing-key}
		exchange: {audiences: [x], github: {clientId: c, privateKeyFile: app-key, apiUrl: `+behind.URL+`}}
		cache: {backend: {url: `+behind.URL+`, username: u, passwordFile: password, certificateAuthorityFile: backend-ca}}`), doors.All()...)

	s.Do(t, "GET /realm/token", issuer.Token("a"), "").Want(t, 200) // the keys outlast a bad CA, but cannot be fetched with it

	previous := "admin-first"
	for name := range sound { // the bad files add up
		Write(t, dir, name, "")
		Write(t, dir, "admin", "admin-after-"+name)
		Eventually(t, "the admin token rotated beside a bad "+name, func() bool { return s.Do(t, "GET /admin/keys", "admin-after-"+name, "").Status == 200 })
		s.Do(t, "GET /admin/keys", previous, "").Want(t, 401)
		previous = "admin-after-" + name
	}
	s.Do(t, "GET /file", "", "").Want(t, 200, "old")
	s.Do(t, "GET /realm/token", issuer.Token("a"), "").Want(t, 200)

	Write(t, dir, "password", "new")
	Eventually(t, "the password rotated beside its backend's bad CA", func() bool { return s.Do(t, "GET /file", "", "").Body == "new" })
	Contains(t, s.Log(t), "keeps its last good content", "password: it is empty")
}

func TestAnUntrustedPeerThatReportsHTTPSIsLoggedOnce(t *testing.T) {
	t.Parallel()
	const warning = "reports https"
	for settings, want := range map[string]int{"": 1, "trustedProxies: [127.0.0.1]": 0, "externalUrl: 'https://r.test'": 0} {
		config := "http: {" + settings + "}"
		s := doortest.Serve(t, t.TempDir(), config, doors.All()...)
		for range 3 {
			s.Do(t, "GET /v2/", "", "", "X-Forwarded-Proto", "https").Want(t, 401)
		}
		s.Reconfigure(t, config+"\n") // its line comes after any warning
		Equal(t, config, strings.Count(s.Log(t), warning), want)
	}
}

func TestUploadsCannotRunBesideTheConsole(t *testing.T) {
	t.Parallel()
	behind, _ := fake.FileServer(t)
	dir, cache := t.TempDir(), "cache: {backend: {url: "+behind+"}}\n"
	Write(t, dir, "admin", "admin-token")
	s := doortest.Serve(t, dir, cache, doors.All()...)
	policy := func(path string) string { return s.Do(t, "GET "+path, "", "").Header.Get("Content-Security-Policy") }
	Equal(t, "without a console", policy("/nix-cache-info"), "")
	s.Reconfigure(t, cache+"admin: {tokenFile: admin}")
	Equal(t, "beside one", policy("/nix-cache-info"), "sandbox")
	Lacks(t, policy("/admin/console/"), "sandbox")
}
