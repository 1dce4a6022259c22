package library

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/authn/authntest"
)

func TestGuard(t *testing.T) {
	issuer := authntest.NewIssuer(t)
	guarded, err := Guard(
		authn.Config{OIDC: []authn.Issuer{{Issuer: issuer.URL, CertificateAuthority: issuer.CA, Audiences: []string{"files"}}}},
		accesscontrol.Config{Repositories: map[string]accesscontrol.Repository{"shared/**": {DefaultPolicy: []accesscontrol.Action{accesscontrol.Read}}}},
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }),
	)
	if err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /files/{repository...}", guarded)
	for _, c := range []struct {
		audience, path string
		want           int
	}{{"files", "/files/shared/a", 204}, {"files", "/files/private/a", 403}, {"other", "/files/shared/a", 401}} {
		r, w := httptest.NewRequest(http.MethodGet, c.path, nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+issuer.Token(c.audience))
		if mux.ServeHTTP(w, r); w.Code != c.want {
			t.Errorf("%s for %s: got %d, want %d", c.path, c.audience, w.Code, c.want)
		}
	}
}
