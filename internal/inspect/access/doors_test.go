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
