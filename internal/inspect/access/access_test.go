package access_test

import (
	"context"
	"encoding/json"
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/bmatcuk/doublestar/v4"
	"pgregory.net/rapid"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/inspect/access"
	. "github.com/claimgate/claimgate/internal/testkit"
)

var tokens = Must(authn.New(authn.Config{OIDC: []authn.Issuer{{
	Issuer: "https://issuer.test", Audiences: []string{"aud"},
	ClaimMapping: celmap.Config{Variables: []celmap.Variable{{Name: "team", Expression: "claims.team"}}, Username: "claims.sub", Groups: "claims.groups"},
}}}))

func user(name, team string, groups ...string) authn.Identity {
	claims := JSON(map[string]any{"iss": "https://issuer.test", "aud": "aud", "sub": name, "team": team, "groups": groups})
	return Must(tokens.InsecureAssume(context.Background(), authn.Assumption{Claims: []byte(claims)}))
}

func path(parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, 3), func(p []string) string { return strings.Join(p, "/") })
}

func some[T any](items ...T) *rapid.Generator[[]T] {
	return rapid.SliceOfN(rapid.SampledFrom(items), 0, len(items))
}

// meanings says in Go what each generated condition means.
var meanings = map[string]func(authn.Identity, ac.Request) bool{
	"req.tag != 'stable'":                      func(_ authn.Identity, r ac.Request) bool { return r.Reference != "stable" },
	"vars.team == 'a'":                         func(id authn.Identity, _ ac.Request) bool { return id.Var("team") == "a" },
	"req.action == 'read' || req.tag == 'v1'":  func(_ authn.Identity, r ac.Request) bool { return r.Action == ac.Read || r.Reference == "v1" },
	"req.tag == 'v1' && req.claims.sub == 'b'": func(id authn.Identity, r ac.Request) bool { return r.Reference == "v1" && id.Username() == "b" },
	"req.claims.absent":                        func(authn.Identity, ac.Request) bool { return false },
}

// gives reads grants as a person would.
func gives(grants []access.Grant, id authn.Identity, r ac.Request) bool {
	excludes := func(who access.Callers) bool {
		if id.Anonymous() {
			return !who.Anonymous
		}
		member := func(g access.Group) bool { return id.InGroup(g.Name) || slices.Contains(g.Users, id.Username()) }
		return !who.Authenticated && !slices.Contains(who.Users, id.Username()) && !slices.ContainsFunc(who.Groups, member)
	}
	fails := func(c ac.Condition) bool { return !meanings[c.Expression](id, r) }
	return slices.ContainsFunc(grants, func(g access.Grant) bool {
		return slices.Contains(g.Actions, r.Action) && !slices.ContainsFunc(g.Who, excludes) && !slices.ContainsFunc(g.Conditions, fails)
	})
}

func byRepository(report access.Repository, id authn.Identity, r ac.Request) bool {
	if report.Admin != nil && gives([]access.Grant{*report.Admin}, id, r) {
		return true
	}
	fits := func(c access.Case) bool {
		return slices.Contains([]string{"", id.Username()}, c.When["username"]) && slices.Contains([]string{"", id.Var("team")}, c.When["vars.team"])
	}
	return gives(report.Cases[slices.IndexFunc(report.Cases, fits)].Grants, id, r)
}

func byWorkload(report access.Workload, id authn.Identity, r ac.Request) bool {
	order, allowed := 0, false
	for _, scope := range report.Scopes {
		if (order == 0 || order == scope.Order) && doublestar.MatchUnvalidated(scope.Pattern, r.Repository) {
			order, allowed = scope.Order, (allowed || order == 0) && gives(scope.Grants, id, r)
		}
	}
	return allowed || gives(report.Admin, id, r)
}

func TestAgreesWithDecisions(t *testing.T) {
	OK(t, flag.Set("rapid.seed", "1"))
	OK(t, flag.Set("rapid.checks", "200"))
	OK(t, flag.Set("rapid.nofailfile", "true"))
	all := []ac.Action{ac.Read, ac.Create, ac.Update, ac.Delete}
	var conditions []ac.Condition
	for expression := range meanings {
		conditions = append(conditions, ac.Condition{Expression: expression})
	}
	slices.SortFunc(conditions, func(a, b ac.Condition) int { return strings.Compare(a.Expression, b.Expression) })
	rules := rapid.Custom(func(t *rapid.T) ac.Rule {
		return ac.Rule{
			Users: some("a", "b").Draw(t, "users"), Groups: some("dev", "static").Draw(t, "groups"), Actions: some(all...).Draw(t, "actions"),
			Conditions: rapid.SliceOfN(rapid.SampledFrom(conditions), 0, 1).Draw(t, "conditions"),
		}
	})
	entries := rapid.Custom(func(t *rapid.T) ac.Repository {
		return ac.Repository{
			Policies:      rapid.SliceOfN(rules, 0, 2).Draw(t, "rules"),
			DefaultPolicy: some(all...).Draw(t, "default"), AnonymousPolicy: some(ac.Read).Draw(t, "anonymous"),
		}
	})
	patterns := path("${vars.team}", "${username}", "a", "*", "**", "b", "a*", "{${vars.team},b}", "${username}${vars.team}")
	callers := []authn.Identity{{}, user("a", "a"), user("a", "b", "dev"), user("b", "a/b"), user("b", "Bad", "dev"), user("ab", "a"), user("c", "ab")}
	rapid.Check(t, func(t *rapid.T) {
		cfg := ac.Config{
			Repositories: rapid.MapOfN(patterns, entries, 3, 12).Draw(t, "repositories"), AdminPolicy: rapid.Ptr(rules, true).Draw(t, "admin"),
			Groups: map[string]ac.Group{"static": {Users: []string{"c"}}},
		}
		compiled := Must(ac.Compile(cfg))
		policy := access.New(&cfg, compiled)
		names := rapid.SliceOfN(path("a", "b", "ab"), 6, 6).Draw(t, "names")
		for _, id := range callers {
			workload := Must(policy.Workload(t.Context(), id))
			for _, name := range names {
				repository := Must(policy.Repository(name))
				for i := range 2 * len(all) {
					r := ac.Request{Action: all[i/2], Repository: name, Reference: []string{"v1", "stable"}[i%2]}
					want := compiled.Decide(t.Context(), id, r).Allowed
					if byRepository(repository, id, r) != want || byWorkload(workload, id, r) != want {
						t.Fatalf("%q of %q, %+v: the policy says %t\n%s\n%s", id.Username(), id.Var("team"), r, want, JSON(repository), JSON(workload))
					}
				}
			}
		}
	})
}

func load(t *testing.T, text string) *access.Policy {
	var cfg ac.Config
	OK(t, json.Unmarshal([]byte(text), &cfg))
	return access.New(&cfg, Must(ac.Compile(cfg)))
}

func TestRepositoryInWords(t *testing.T) {
	policy := load(t, `{"groups": {"ops": {"users": ["olga"]}}, "repositories": {"teams/${vars.team}/**": {"defaultPolicy": ["read"]}, "teams/**": {},
		"x/*/z": {"policies": [{"groups": ["ops"], "actions": ["read", "delete"]}]}, "x/y/*": {"policies": [{"users": ["u"], "actions": ["read"]}]},
		"**/*${username}*${vars.a}*/long": {}}}`)
	for name, want := range map[string]string{
		"teams/red": `callers whose vars.team is "red": decided by "teams/${vars.team}/**"; every authenticated caller; all other callers: locked by "teams/**"`,
		"x/y/z":     `all callers: decided by "x/*/z" and "x/y/*", which are tied, so each must allow; group "ops" (configured: "olga"); if also user "u"`,
		"other":     "all callers: no pattern matches",
	} {
		var lines []string
		for _, c := range Must(policy.Repository(name)).Cases {
			lines = append(lines, c.Callers()+": "+c.Summary())
			for _, g := range c.Grants {
				lines = append(lines, g.Whom())
			}
		}
		Equal(t, name, strings.Join(lines, "; "), want)
	}
	_, err := policy.Repository("teams/*")
	ErrorWith(t, err, "not a repository name")
	_, err = policy.Repository("abcdefghijklmnopqrstuvwxyz/long")
	ErrorWith(t, err, "limit of 1000")
	Equal(t, "no policy", Must(access.New(nil, ac.AllowAuthenticated()).Repository("a")).Cases[0].Grants[0].Whom(), "every authenticated caller")
}

func TestWorkloadListsOnlyWhatConcernsIt(t *testing.T) {
	policy := load(t, `{"repositories": {"**": {}, "other/**": {"anonymousPolicy": ["read"]}, "teams/*/secret": {}, "${vars.absent}/**": {"defaultPolicy": ["read"]},
		"teams/${vars.team}/**": {"policies": [
			{"users": ["u"], "actions": ["read", "create"], "conditions": [{"expression": "vars.team == 'red'"}, {"expression": "req.action == 'read' || req.tag == 'v1'"}]},
			{"users": ["u"], "actions": ["delete"], "conditions": [{"expression": "req.tag == 'v1' && req.auth.admin"}]}]}}}`)
	rule := []string{`repositories["teams/${vars.team}/**"].policies[0]`}
	Equal(t, "scopes", Must(policy.Workload(t.Context(), user("u", "red"))).Scopes, []access.Scope{
		{Order: 1, Pattern: "teams/*/secret", Written: "teams/*/secret", Grants: []access.Grant{}},
		{Order: 2, Pattern: "teams/red/**", Written: "teams/${vars.team}/**", Grants: []access.Grant{
			{Actions: []ac.Action{ac.Read}, Rules: rule},
			{Actions: []ac.Action{ac.Create}, Conditions: []ac.Condition{{Expression: "req.action == 'read' || req.tag == 'v1'"}}, Rules: rule},
		}},
	})
}
