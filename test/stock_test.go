package test

import (
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/remote"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// guardsLikeTheExamples checks the policy that the examples for stock registries share.
func guardsLikeTheExamples(t *testing.T, issuer *authntest.Issuer, host string) {
	t.Helper()
	release, branch := job(issuer, "registry.example.com", mainRef), job(issuer, "registry.example.com", otherRef)
	OK(t, push(host+"/acme/widget:v1", release))
	Must(remote.Get(reference(host+"/acme/widget:v1"), as(branch)))
	ErrorWith(t, push(host+"/acme/widget:v2", branch), "/v2/acme/widget")
	ErrorWith(t, push(host+"/other/widget:v1", release), "/v2/other/widget")
	_, err := remote.Get(reference(host+"/acme/widget:v1"), as(""))
	ErrorWith(t, err, "GET")
	_, err = remote.Catalog(t.Context(), reference(host+"/acme/widget").Context().Registry, as(release))
	ErrorWith(t, err, "_catalog")
	t.Run("skopeo", func(t *testing.T) {
		skopeoRoundTrip(t, host+"/acme/widget:v3", release, branch)
		skopeoPush(t, host+"/acme/widget:v4", branch).Want(t, 1)
	})
}

func TestTokenServiceWithDistribution(t *testing.T) {
	for version, program := range map[string]func(*testing.T) []string{
		"2.8": func(t *testing.T) []string { return []string{Program(t, "docker-registry"), "serve"} },
		"3":   func(t *testing.T) []string { return []string{e2e.Build(t, "./examples/distribution")} },
	} {
		for _, key := range []Key{NewRSAKey(2048), NewECKey()} {
			t.Run(version+" "+string(key.Algorithm), func(t *testing.T) {
				t.Parallel()
				issuer, dir, address := authntest.NewIssuer(t), t.TempDir(), e2e.FreeAddress()
				Write(t, dir, "signing.key", key.KeyPEM)
				Write(t, dir, "signing.crt", key.CertPEM)
				s := e2e.Serve(t, dir, e2e.Example(t, "token-service/config.yaml", issuer, "/etc/claimgate/secrets", dir))
				config := e2e.Example(t, "token-service/registry.yml", nil,
					"127.0.0.1:5000", address, "/var/lib/registry", t.TempDir(), "https://auth.example.com", named(s.URL), "/etc/registry", dir)
				e2e.Command{Args: append(program(t), Write(t, dir, "registry.yml", config))}.Start(t).AwaitPort(t, address)
				guardsLikeTheExamples(t, issuer, named(address))
			})
		}
	}
}

func TestDistributionPlugin(t *testing.T) {
	t.Parallel()
	issuer, address := authntest.NewIssuer(t), e2e.FreeAddress()
	config := e2e.Example(t, "distribution/registry.yml", issuer, "127.0.0.1:5000", address, "/var/lib/registry", t.TempDir())
	start := func(config string) e2e.Command {
		return e2e.Command{Args: []string{e2e.Build(t, "./examples/distribution"), Write(t, t.TempDir(), "registry.yml", config)}}
	}
	start(config+"    typo: 1\n").Run(t).Want(t, 2, `unknown field "typo"`)
	registry := start(config).Start(t)
	registry.AwaitPort(t, address)
	guardsLikeTheExamples(t, issuer, address)
	t.Run("ctr", func(t *testing.T) { uploadsInsteadOfMounting(t, issuer, address) })
	denied := e2e.At(address).Do(t, "GET /v2/other/tags/list", job(issuer, "registry.example.com", mainRef), "").Want(t, 403)
	Contains(t, denied.Field("errors"), "DENIED")
	Lacks(t, registry.Output(), "eyJ")
}
