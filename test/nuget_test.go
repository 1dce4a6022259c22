package test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

type gallery struct {
	*e2e.Server
	issuer           *authntest.Issuer
	feed             *fake.Feed
	config, policyID string
}

// newGallery serves examples/nuget, and adds its policy.
func newGallery(t *testing.T, store, keyInterval string) gallery {
	g, dir := gallery{issuer: authntest.NewIssuer(t), feed: fake.NewFeed(t, "feed-secret")}, t.TempDir()
	Write(t, dir, "feed-key", "feed-secret\n")
	Write(t, dir, "admin-token", adminToken+"\n")
	g.config = e2e.Example(t, "nuget/config.yaml", g.issuer, "/etc/claimgate/secrets", dir, "https://feed.internal.example.com", g.feed.URL,
		"store:\n  path: /var/lib/claimgate/claimgate.db\n", store, "  externalUrl: https://nuget.example.com\n", "", "nuget:\n", "nuget:\n  keyInterval: "+keyInterval+"\n")
	g.Server = e2e.Serve(t, dir, g.config)
	added := admin(t, g.Server, "trust", "add", "--issuer", g.issuer.URL, "--file", e2e.Root("examples/nuget/policy.json")).Want(t, 0)
	g.policyID = e2e.Response{Body: added.Stdout}.Field("id")
	return g
}

func (g gallery) job(more ...claims) string {
	return job(g.issuer, "nuget.example.com", mainRef, more...)
}

func login(t *testing.T, s *e2e.Server, token string) e2e.Response {
	t.Helper()
	return s.Do(t, "POST /api/v2/token", token, `{"username":"ACME-release","tokenType":"ApiKey"}`, "Content-Type", "application/json")
}

// pushParts sends what NuGet's client does.
func pushParts(t *testing.T, s *e2e.Server, path, key string, parts ...string) e2e.Response {
	t.Helper()
	var body strings.Builder
	for _, part := range parts {
		body.WriteString("--b\r\nContent-Type: application/octet-stream\r\n" +
			"Content-Disposition: form-data; name=package; filename=package.nupkg; filename*=utf-8''package.nupkg\r\n\r\n" + part + "\r\n")
	}
	return s.Do(t, "PUT "+path, "", body.String()+"--b--\r\n", "X-NuGet-ApiKey", key, "Content-Type", `multipart/form-data; boundary="b"`)
}

func TestTrustedPublishing(t *testing.T) {
	onBothStores(t, func(t *testing.T, store string) {
		g := newGallery(t, store, "0s")
		replica := e2e.Serve(t, t.TempDir(), g.config)
		index := g.Do(t, "GET /v3/index.json", "", "").Want(t, 200, `{"@id":"`+g.URL+`/api/v2/token","@type":"TokenService/1.0.0"}`,
			`{"@id":"`+g.URL+`/api/v2/package","@type":"PackagePublish/2.0.0"}`, g.URL+"/api/v2/symbolpackage", g.feed.URL+"/flat/", `"comment":"kept"`)
		Lacks(t, index.Body, "/publish", "/symbols")

		for token, text := range map[string]string{
			"": "authentication required", job(g.issuer, "other", mainRef): "audience", g.job(claims{"jti": authntest.Omit}): "jti",
			g.job(claims{"ref": otherRef}): "branch", g.job(claims{"ref": otherRef, "repository_id": "9"}): "no trust policy",
		} {
			refused := login(t, g.Server, token).Want(t, 401, `{"error":`, text)
			Equal(t, "challenge", refused.Header.Get("WWW-Authenticate"), "Bearer")
		}
		token := g.job()
		g.Do(t, "POST /api/v2/token", token, `{"username":"nobody"}`).Want(t, 401, "no trust policy")
		g.Do(t, "POST /api/v2/token", token, `{}`).Want(t, 400, "username")

		answers := make([]e2e.Response, 20)
		var racers sync.WaitGroup
		for i := range answers {
			racers.Go(func() { answers[i] = login(t, []*e2e.Server{g.Server, replica}[i%2], token) })
		}
		racers.Wait()
		slices.SortFunc(answers, func(a, b e2e.Response) int { return a.Status - b.Status })
		for _, loser := range answers[1:] {
			loser.Want(t, 401, "used already")
		}
		key := answers[0].Want(t, 200, `"token_type":"api_key"`, `"tokenType":"ApiKey"`, `"expires":"20`).Field("apiKey")
		Equal(t, "api_key", answers[0].Field("api_key"), key)

		good, foreign := fake.Zip("x.nuspec", fake.Nuspec("ACME.Core")), fake.Zip("Acme.Core.nuspec", fake.Nuspec("Other"))
		g.feed.Calls()
		pushParts(t, g.Server, "/api/v2/package/", key, foreign).Want(t, 403, "Other")
		pushParts(t, g.Server, "/api/v2/symbolpackage/", key, foreign).Want(t, 403)
		pushParts(t, g.Server, "/api/v2/package/", key, good, foreign).Want(t, 400, "one part")
		pushParts(t, g.Server, "/api/v2/package/", key, fake.Zip("x.nuspec", fake.Nuspec("Acme.Core "))).Want(t, 400, "id")
		pushParts(t, g.Server, "/api/v2/package/", key+"0", good).Want(t, 403)
		pushParts(t, g.Server, "/api/v2/package/", token, good).Want(t, 403)
		g.Do(t, "DELETE /api/v2/package/Other/1.0.0", "", "", "X-NuGet-ApiKey", key).Want(t, 403)
		g.Do(t, "DELETE /api/v2/package/Acme.Core/..", "", "", "X-NuGet-ApiKey", key).Want(t, 400)
		g.Do(t, "GET /v2/", key, "").Want(t, 401)
		huge := Must(net.Dial("tcp", g.Host))
		defer huge.Close()
		fmt.Fprintf(huge, "PUT /api/v2/package HTTP/1.1\r\nHost: h\r\nX-NuGet-ApiKey: %s\r\nContent-Length: %d\r\n\r\n", key, 251<<20)
		Contains(t, Must(bufio.NewReader(huge).ReadString('\n')), "413")
		Equal(t, "calls for refused requests", g.feed.Calls(), nil)

		pushed := pushParts(t, replica, "/api/v2/package/", key, good).Want(t, 201)
		Equal(t, "the bytes at the feed", g.feed.Last(), good)
		Contains(t, replica.Audited(t, pushed), `"policy_id":"`+g.policyID, `"repository":"ACME.Core"`, `"repository":"acme/widget"`, `"workflow_ref"`, `"sha"`, `"run_id"`)
		pushParts(t, g.Server, "/api/v2/package", key, good).Want(t, 409)
		pushParts(t, g.Server, "/api/v2/symbolpackage/", key, fake.Zip("s.nuspec", fake.Nuspec("Acme.Core"))).Want(t, 201)
		g.Do(t, "DELETE /api/v2/package/Acme.Core/1.0.0", "", "", "X-NuGet-ApiKey", key).Want(t, 204)
		g.Do(t, "POST /api/v2/package/Acme.Core/1.0.0", "", "", "X-NuGet-ApiKey", key).Want(t, 200)
		g.feed.Next("/publish/", fake.Answer(401, ""))
		pushParts(t, g.Server, "/api/v2/package/", key, good).Want(t, 502)

		admin(t, g.Server, "trust", "list").Want(t, 0, g.policyID, "acme/widget", "Acme.*")
		admin(t, g.Server, "keys", "list").Want(t, 0, "nuget", g.policyID)
		admin(t, g.Server, "trust", "delete", g.policyID).Want(t, 0)
		pushParts(t, replica, "/api/v2/package/", key, good).Want(t, 403)
		Lacks(t, g.Do(t, "GET /admin/exchanges", adminToken, "").Want(t, 200, g.policyID, `"run_id":"4004"`).Body, key)

		admin(t, g.Server, "trust", "add", "--issuer", g.issuer.URL, "--username", "acme-release", "--owner", "acme", "--owner-id", "1001",
			"--repository", "widget", "--repository-id", "2002", "--package", "*").Want(t, 0, `"push"`)
		pushOnly := login(t, g.Server, g.job()).Want(t, 200).Field("apiKey")
		g.Do(t, "DELETE /api/v2/package/Acme.Core/1.0.0", "", "", "X-NuGet-ApiKey", pushOnly).Want(t, 403, "unlist")
	})
}

func TestAdminAPI(t *testing.T) {
	t.Parallel()
	g := newGallery(t, "", "0s")
	for _, token := range []string{"", "wrong", adminToken + "x", g.job()} {
		g.Do(t, "GET /admin/trust-policies", token, "").Want(t, 401)
	}
	policy := strings.Replace(Read(t, e2e.Root("examples/nuget/policy.json")), "{", `{"issuer": "`+g.issuer.URL+`",`, 1)
	g.Do(t, "POST /admin/trust-policies", adminToken, strings.Replace(policy, `"branch"`, `"brnch"`, 1)).Want(t, 400, "brnch", "branch")
	g.Do(t, "POST /admin/trust-policies", adminToken, strings.Replace(policy, `"branch"`, `"tag": "v*", "branch"`, 1)).Want(t, 400, "never both")
	id := g.Do(t, "POST /admin/trust-policies", adminToken, strings.Replace(policy, `"acme-release"`, `" o'; DROP TABLE x; -- "`, 1)).Want(t, 201).Field("id")
	g.Do(t, "GET /admin/trust-policies/"+id, adminToken, "").Want(t, 200, `"username":"o'; DROP TABLE x; --"`)
	g.Do(t, "DELETE /admin/trust-policies/"+id, adminToken, "").Want(t, 204)
	g.Do(t, "DELETE /admin/trust-policies/"+id, adminToken, "").Want(t, 404)
}

func TestKeyIntervalAndLogin(t *testing.T) {
	t.Parallel()
	g := newGallery(t, "", "1h")
	login(t, g.Server, g.job()).Want(t, 200)
	token, outputs := g.job(), Write(t, t.TempDir(), "outputs", "earlier=1")
	Equal(t, "Retry-After is nearly an hour", len(login(t, g.Server, token).Want(t, 429, "keyInterval").Header.Get("Retry-After")), 4)

	// The refused token is still good.
	g.Reconfigure(t, strings.Replace(g.config, "keyInterval: 1h", "keyInterval: 0s", 1))
	login(t, g.Server, token).Want(t, 200)
	env := append(actionsRunner(t, g.issuer), "GITHUB_OUTPUT="+outputs)
	printed := e2e.Claimgate(t, env, "login", "nuget", g.URL+"/v3/index.json", "--username", "acme-release", "--audience", "nuget.example.com").Want(t, 0).Stdout
	key := strings.TrimSpace(strings.TrimPrefix(printed, "::add-mask::"))
	Equal(t, "outputs", Read(t, outputs), "earlier=1\nNUGET_API_KEY="+key+"\n")
	pushParts(t, g.Server, "/api/v2/package/", key, fake.Zip("x.nuspec", fake.Nuspec("Acme.A"))).Want(t, 201)

	var tries atomic.Int32
	busy := local(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodGet:
			fmt.Fprintf(w, `{"resources": [{"@id": "http://%s/token", "@type": "TokenService/1.0.0"}]}`, r.Host)
		case tries.Add(1) == 1:
			fake.Answer(429, "", "Retry-After", "1")(w, r)
		default:
			fmt.Fprint(w, `{"api_key": "second-try"}`)
		}
	})
	Equal(t, "off GitHub", e2e.Claimgate(t, env[1:3], "login", "nuget", busy.URL, "--username", "u").Want(t, 0, "trying again in 1s").Stdout, "second-try\n")
	e2e.Claimgate(t, env, "login", "nuget", "http://feed.test/v3/index.json", "--username", "u").Want(t, 2, "https")
	e2e.Claimgate(t, env, "login", "nuget", g.feed.URL, "--username", "u").Want(t, 1, "no TokenService/1.0.0")
}

func TestNuGetClient(t *testing.T) {
	t.Parallel()
	program, g, dir := Program(t, "nuget"), newGallery(t, "", "0s"), t.TempDir()
	nuget := func(args ...string) e2e.Result {
		return e2e.Command{Args: append([]string{program}, append(args, "-NonInteractive")...), Dir: dir, Env: []string{"HOME=" + dir, "XDG_CONFIG_HOME=" + dir}}.Run(t)
	}
	key := login(t, g.Server, g.job()).Field("apiKey")
	for id, status := range map[string]int{"Acme.Real": 0, "Other": 1} {
		Write(t, dir, "content/a.txt", id)
		nuget("pack", Write(t, dir, id+".nuspec", strings.Replace(fake.Nuspec(id), "</package>", `<files><file src="content/a.txt" target="content"/></files></package>`, 1))).Want(t, 0)
		nuget("push", id+".1.0.0.nupkg", key, "-Source", g.URL+"/api/v2/package").Want(t, status)
	}
	Equal(t, "the bytes at the feed", g.feed.Last(), Read(t, filepath.Join(dir, "Acme.Real.1.0.0.nupkg")))
}
