package bench

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// patternShapes pairs a pattern with a name that it matches. N is the pattern's number, and I and J are its last two digits and the others.
var patternShapes = [][2]string{
	{"team-N/**", "team-N/web"},
	{"*/app-N/**", "acme/app-N/web"},
	{"**/app-N", "acme/eu/app-N"},
	{"**/app-N/**", "acme/eu/app-N/web"},
	{"${username}/app-N/**", "alice/app-N/web"},
	{"acme/*/images/*/app-N", "acme/eu/images/web/app-N"},
	{"{dev,prod}/app-N/**", "prod/app-N/web"},
	{"{a,b,c,d}/{e,f,g,h}/{app-N,lib-N}/**", "d/h/lib-N/web"},
	{"[a-z]?*/*-svc-N", "acme/web-svc-N"},
	{"*/team-I/*/app-J", "acme/team-I/eu/app-J"},
}

func numbered(shape string, n int) string {
	return strings.NewReplacer("N", strconv.Itoa(n), "I", strconv.Itoa(n%100), "J", strconv.Itoa(n/100)).Replace(shape)
}

func BenchmarkPatternShapes(b *testing.B) {
	tokens := Must(authn.New(authn.Config{OIDC: []authn.Issuer{{
		Issuer: "https://issuer.test", Audiences: []string{"aud"}, ClaimMapping: celmap.Config{Username: "claims.sub"},
	}}}))
	defer tokens.Close()
	id := Must(tokens.InsecureAssume(b.Context(), authn.Assumption{Claims: []byte(`{"iss": "https://issuer.test", "aud": "aud", "sub": "alice"}`)}))
	for i, shape := range patternShapes {
		b.Run(fmt.Sprint(i, "_", strings.ReplaceAll(shape[0], "/", "|")), func(b *testing.B) {
			decider := func(patterns int) func(int) {
				cfg := accesscontrol.Config{Repositories: map[string]accesscontrol.Repository{}}
				for n := range patterns {
					cfg.Repositories[numbered(shape[0], n)] = accesscontrol.Repository{DefaultPolicy: []accesscontrol.Action{accesscontrol.Read}}
				}
				policy := Must(accesscontrol.Compile(cfg))
				var names [101]string // spread evenly over the patterns
				for n := range names {
					names[n] = numbered(shape[1], n*patterns/len(names))
				}
				return func(n int) { mustAllow(policy, id, names[n%len(names)]) }
			}
			compare(b, 1000, decider(10_000), decider(10))
		})
	}
}
