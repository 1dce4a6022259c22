package access_test

import (
	"fmt"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/doors"
	"github.com/claimgate/claimgate/internal/inspect/access"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func TestEntrancesPromiseOnlyWhatRulesGive(t *testing.T) {
	const runs = `provider: github, issuer: "https://ci.test", owner: acme, ownerId: "1001", repository: widget, repositoryId: "2002"`
	const config = `
http: {auth: {bearer: {oidc: [{issuer: "https://ci.test", audiences: [nuget, sts, idle], claimMapping: {username: claims.repository}}]}}}
nuget: {audiences: [nuget]}
trustPolicies:
  - {name: one, username: one, branch: main, packages: ["Acme.*"], ` + runs + `}
  - {name: tagged, username: one, tag: "v*", packages: ["Tagged"], ` + runs + `}
  - {name: two, username: two, branch: main, packages: [Other], ` + runs + `}
`
	const exchange = "exchange: {audiences: [sts], rules: [{name: never, expression: 'false'}]}"
	for _, c := range []struct{ more, audience, branch, want string }{
		{exchange, "nuget", "main", "nuget allowed one two"},
		{exchange, "nuget", "other", "nuget depends"},
		{exchange, "sts", "main", "exchange depends"},
		{"exchange: {audiences: [sts]}", "sts", "main", "exchange denied"},
		{"tokenReview: {enabled: true, audiences: [idle]}", "idle", "main", "tokenReview allowed"},
	} {
		cfg := Must(doors.Files(Write(t, t.TempDir(), "config.yaml", config+c.more)).Load())
		cfg.HTTP.Auth.Bearer.Offline = true
		env := &door.Env{Config: cfg, Tokens: Must(cfg.Authenticator(nil, nil)), Policy: Must(cfg.Policy())}
		claims := authntest.GitHub("acme/widget", "refs/heads/"+c.branch)
		claims["iss"], claims["aud"] = "https://ci.test", c.audience
		var got string
		for _, entrance := range Must(access.Entrances(t.Context(), env, []byte(JSON(claims)), "")) {
			got += fmt.Sprint(entrance.Door, " ", entrance.Verdict)
			for _, policy := range entrance.Policies {
				got += " " + policy.Name
			}
		}
		Equal(t, "entrances", got, c.want)
		env.Tokens.Close()
	}
}

func TestAWorkloadIsShownOnlyWhatItsDoorsAsk(t *testing.T) {
	cfg := Must(doors.Files(Write(t, t.TempDir(), "config.yaml", `
http:
  auth: {bearer: {oidc: [{issuer: "https://ci.test", audiences: [images, "npm:n.test"]}, {issuer: "https://ci.test", audiences: [nix], claimMapping: {username: "'other'"}}]}}
  accessControl: {repositories: {"acme/**": {defaultPolicy: [read, create]}, "**": {defaultPolicy: [read]}}}
registry: {audiences: [images], backend: {url: "https://r.test"}}
cache: {audiences: [nix], backend: {url: "https://c.test"}}
npm: {host: n.test, backend: {url: "https://b.test"}}`)).Load())
	cfg.HTTP.Auth.Bearer.Offline = true
	tokens := Must(cfg.Authenticator(nil, nil))
	defer tokens.Close()
	for audiences, want := range map[string]struct{ patterns, note string }{
		`"npm:n.test"`:           {"**;", "registry does not take this token"},
		`"images"`:               {"acme/**;**;", "npm does not take this token"},
		`"images", "npm:n.test"`: {"acme/**;**;", `npm asks the policy only about the repository "npm"`},
		`"images", "nix"`:        {"acme/**;**;", `at cache another entry takes this token, as "other"`},
	} {
		reach := Must(access.Assume(t.Context(), cfg, tokens, []byte(`{"iss": "https://ci.test", "sub": "s", "aud": [`+audiences+`]}`), ""))
		var patterns string
		for _, scope := range Must(access.New(cfg.HTTP.AccessControl, Must(cfg.Policy())).Workload(t.Context(), reach.Identity, reach.Only...)).Scopes {
			patterns += scope.Pattern + ";"
		}
		Equal(t, audiences, patterns, want.patterns)
		Contains(t, fmt.Sprint(reach.Notes), want.note)
	}
}
