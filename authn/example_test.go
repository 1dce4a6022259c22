package authn_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/celmap"
)

func ExampleAuthenticator_Authenticate() {
	issuer := authntest.Start()
	defer issuer.Close()
	tokens, err := authn.New(authn.Config{OIDC: []authn.Issuer{{
		Issuer: issuer.URL, CertificateAuthority: issuer.CA, Audiences: []string{"registry"},
		Claims:       map[string][]string{"namespace_id": {"11"}, "ref": {"main", "release/*"}},
		ClaimMapping: celmap.Config{Username: `"gitlab:" + claims.project_path`},
	}}})
	if err != nil {
		panic(err)
	}
	defer tokens.Close()

	for _, ref := range []string{"refs/heads/main", "refs/heads/experiment"} {
		id, err := tokens.Authenticate(context.Background(), issuer.Token("registry", authntest.GitLab("acme/widget", ref)))
		fmt.Printf("%q refused=%t\n", id.Username(), errors.Is(err, authn.ErrClaimsRefused))
	}
	// Output:
	// "gitlab:acme/widget" refused=false
	// "" refused=true
}

func ExampleAuthenticator_Middleware() {
	issuer := authntest.Start()
	defer issuer.Close()
	tokens, err := authn.New(authn.Config{OIDC: []authn.Issuer{{Issuer: issuer.URL, CertificateAuthority: issuer.CA, Audiences: []string{"api"}}}})
	if err != nil {
		panic(err)
	}
	defer tokens.Close()
	handler := tokens.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("hello,", authn.FromContext(r.Context()).Claim("sub"))
	}))

	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Authorization", "Bearer "+issuer.Token("api", authntest.Kubernetes("prod", "deployer")))
	handler.ServeHTTP(httptest.NewRecorder(), r)
	// Output: hello, system:serviceaccount:prod:deployer
}
