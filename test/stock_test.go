package test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"github.com/claimgate/claimgate/authn"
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

func TestTokenServiceGrants(t *testing.T) {
	t.Parallel()
	issuer, dir, first, second := authntest.NewIssuer(t), t.TempDir(), NewECKey(), NewRSAKey(2048)
	Write(t, dir, "key", first.KeyPEM)
	Write(t, dir, "crt", first.CertPEM)
	s := e2e.Serve(t, dir, e2e.Trusting(issuer, `
		tokenService: {issuer: gate, services: [one, two], signingKeyFile: key, certificateFile: crt, lifetime: 90s}
		http: {auth: {bearer: {cert: crt, oidc: [{$TRUST, audiences: [a], claimMapping: {username: claims.sub}}]}}}
		accessControl:
		  adminPolicy: {users: [admin], actions: [read]}
		  repositories:
		    all: {defaultPolicy: [read, create, update, delete]}
		    immutable: {defaultPolicy: [read, create]}
		    public: {anonymousPolicy: [read]}
		    tagged: {policies: [{users: [workload], actions: [read, create, update], conditions: [{expression: "req.action == 'read' || req.tag != 'latest'"}]}]}`))
	type registryToken struct {
		Iss, Aud      string
		Exp, Iat, Nbf int64
		Access        []authn.Scope
	}
	issue := func(credential string) (string, registryToken) {
		scopes := "repository:all:* repository:immutable:pull,push repository:tagged:push,pull repository:public:pull repository:**:pull registry:catalog:* repository::pull"
		got := s.Do(t, "GET /realm/token?"+form("service", "two", "scope", scopes), credential, "").Want(t, 200, `"expires_in":90`)
		var published jose.JSONWebKeySet
		OK(t, json.Unmarshal([]byte(s.Do(t, "GET /realm/jwks", "", "").Want(t, 200).Body), &published))
		var token registryToken
		OK(t, json.Unmarshal(Must(Must(jose.ParseSignedCompact(got.Field("token"), []jose.SignatureAlgorithm{jose.ES256, jose.RS256})).Verify(published)), &token))
		return got.Field("token"), token
	}
	signed, token := issue(issuer.Token("a"))
	Equal(t, "access", fmt.Sprint(token.Access), "[repository:all:delete,pull,push repository:immutable:pull repository:tagged:pull]")
	Equal(t, "claims", []any{token.Iss, token.Aud, token.Exp - token.Iat, token.Nbf}, []any{"gate", "two", int64(100), token.Iat})
	_, token = issue("")
	Equal(t, "anonymous access", fmt.Sprint(token.Access), "[repository:public:pull]")
	_, token = issue(issuer.Token("a", claims{"sub": "admin"}))
	Contains(t, fmt.Sprint(token.Access), "registry:catalog:*", "repository::pull")

	// The registry door checks such a token as zot does; the realm must not renew it.
	s.Do(t, "GET /v2/all/tags/list", signed, "").Want(t, 404)
	s.Do(t, "GET /realm/token?service=two", signed, "").Want(t, 401)
	s.Do(t, "GET /realm/token?service=three", issuer.Token("a"), "").Want(t, 400)

	s.AwaitReload(t, func() {
		Write(t, dir, "crt", first.CertPEM+second.CertPEM)
		Write(t, dir, "key", second.KeyPEM)
	})
	signed, _ = issue("")
	Contains(t, string(Must(base64.RawURLEncoding.DecodeString(strings.Split(signed, ".")[0]))), `"RS256"`, `"x5c"`)
	Lacks(t, s.Do(t, "GET /realm/jwks", "", "").Want(t, 200, `"EC"`, `"RSA"`).Body, `"d"`)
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
	denied := e2e.At(address).Do(t, "GET /v2/other/tags/list", job(issuer, "registry.example.com", mainRef), "").Want(t, 403)
	Contains(t, denied.Field("errors"), "DENIED")
	Lacks(t, registry.Output(), "eyJ")
}

func TestForwardAuthWithProxies(t *testing.T) {
	for proxy, command := range map[string]func(t *testing.T, dir, front string, addresses ...string) e2e.Command{
		"nginx": func(t *testing.T, dir, front string, addresses ...string) e2e.Command {
			config := "daemon off; master_process off; pid pid; error_log stderr; events {}\nhttp { access_log off;\n"
			for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
				config += kind + "_temp_path " + kind + ";\n"
			}
			config += e2e.Example(t, "forward-auth/nginx.conf", nil, append(addresses, "127.0.0.1:8443", front)...) + "}"
			return e2e.Command{Args: []string{Program(t, "nginx"), "-e", "stderr", "-p", dir, "-c", Write(t, dir, "nginx.conf", config)}}
		},
		"caddy": func(t *testing.T, dir, front string, addresses ...string) e2e.Command {
			config := "{\nadmin off\ndefault_bind 127.0.0.1\n}\n" + e2e.Example(t, "forward-auth/Caddyfile", nil, append(addresses, "registry.example.com {", "http://"+front+" {")...)
			return e2e.Command{Args: []string{Program(t, "caddy"), "run", "--config", Write(t, dir, "Caddyfile", config)}, Env: []string{"HOME=" + dir, "XDG_CONFIG_HOME=" + dir}}
		},
	} {
		t.Run(proxy, func(t *testing.T) {
			t.Parallel()
			issuer, back := authntest.NewIssuer(t), e2e.FreeAddress()
			stockRegistry(t, back, "")
			s := e2e.Serve(t, t.TempDir(), e2e.Example(t, "forward-auth/config.yaml", issuer, "proxy: nginx", "proxy: "+proxy))
			front := e2e.FreeAddress()
			command(t, t.TempDir(), front, "127.0.0.1:8080", s.Host, "127.0.0.1:5000", back).Start(t).AwaitPort(t, front)
			guardsLikeTheExamples(t, issuer, front)

			release, branch := job(issuer, "registry.example.com", mainRef), job(issuer, "registry.example.com", otherRef)
			ingress := e2e.At(front)
			ingress.Do(t, "POST /v2/acme/widget/blobs/uploads/", branch, "",
				"X-Original-Method", "GET", "X-Original-URI", "/v2/", "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/v2/").Want(t, 403)
			ingress.Do(t, "POST /v2/acme/widget/blobs/uploads/?mount=sha256:0&from=secret", release, "").Want(t, 403)
			ingress.Do(t, "POST /v2/acme/widget/blobs/uploads/", release, "mount=sha256:0&from=secret", "Content-Type", "application/x-www-form-urlencoded").
				Want(t, map[string]int{"nginx": 403, "caddy": 400}[proxy])
		})
	}
}

func TestForwardAuthProtocol(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	config := func(more string) string {
		return more + e2e.Trusting(issuer, `
			http: {auth: {bearer: {oidc: [{$TRUST, audiences: [a], claimMapping: {username: claims.sub, groups: "['a,b', 'c']"}}]}}}
			accessControl:
			  repositories:
			    "**": {defaultPolicy: [read, create]}
			    office: {policies: [{groups: [c], actions: [read], conditions: [{expression: "req.client.ip.startsWith('127.') || req.client.ip == '192.0.2.1'"}]}]}`)
	}
	s, token := e2e.Serve(t, t.TempDir(), config("forwardAuth: {proxy: traefik}")), issuer.Token("a", claims{"sub": "é\r\nX: 1%"})
	traefik := func(method, uri string, more ...string) e2e.Response {
		return s.Do(t, "GET /auth/forward", token, "", append(more, "X-Forwarded-Method", method, "X-Forwarded-Uri", uri)...)
	}
	allowed := traefik("GET", "/v2/app/tags/list").Want(t, 200).Header
	Equal(t, "identity", []string{allowed.Get("X-Auth-Request-User"), allowed.Get("X-Auth-Request-Groups")}, []string{"%C3%A9%0D%0AX:%201%25", "a%2Cb,c"})
	traefik("PUT", "/v2/app/manifests/new").Want(t, 403, "update")
	traefik("GET", "/v2/app/tags/list", "X-Forwarded-Uri", "/v2/").Want(t, 400)
	traefik("GET", "/v2/office/tags/list").Want(t, 403) // the proxy's own address must not pass for the caller's
	s.Do(t, "GET /auth/forward", token, "", "X-Original-Method", "GET", "X-Original-URI", "/v2/").Want(t, 400)

	backend := local(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/new") {
			w.WriteHeader(http.StatusNotFound)
		}
	})
	trusting := func(network, more string) string {
		return strings.Replace(config(more), "http: {", "http: {trustedProxies: ["+network+"], ", 1)
	}
	s.Reconfigure(t, trusting("127.0.0.0/8", "forwardAuth: {proxy: envoy}\nregistry: {backend: {url: "+backend.URL+"}}"))
	s.Do(t, "PUT /auth/forward/v2/app/manifests/new", token, "").Want(t, 200)
	s.Do(t, "PUT /auth/forward/v2/app/manifests/old", token, "").Want(t, 403)
	s.Do(t, "DELETE /auth/forward/v2/app/manifests/old", token, "", "X-Forwarded-Method", "GET", "X-Original-Method", "GET").Want(t, 403)
	s.Do(t, "GET /auth/forward/v2/office/tags/list", token, "", "X-Forwarded-For", "203.0.113.9, 192.0.2.1").Want(t, 200)
	s.Do(t, "GET /auth/forward/v2/office/tags/list", token, "", "X-Forwarded-For", "192.0.2.1, 203.0.113.9").Want(t, 403)

	s.Reconfigure(t, config("forwardAuth: {proxy: envoy, protects: cache}\ncache: {allowPut: true}"))
	s.Do(t, "GET /auth/forward/nix-cache-info", "", "").Want(t, 200)
	s.Do(t, "PUT /auth/forward/a.narinfo", "", "").Want(t, 401)
	s.Do(t, "PUT /auth/forward/a.narinfo", token, "").Want(t, 200)
	s.Do(t, "DELETE /auth/forward/a.narinfo", token, "").Want(t, 405)

	s.Reconfigure(t, config("forwardAuth: {proxy: nginx, protects: any}"))
	s.Do(t, "GET /auth/forward", token, "").Want(t, 200)
	s.Do(t, "GET /auth/forward", "", "").Want(t, 401)
	s.Reconfigure(t, trusting("192.0.2.1", "forwardAuth: {proxy: nginx, protects: any}"))
	s.Do(t, "GET /auth/forward", token, "").Want(t, 403, "trustedProxies")
}
