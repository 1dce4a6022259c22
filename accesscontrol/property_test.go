package accesscontrol_test

import (
	"flag"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bmatcuk/doublestar/v4"
	"pgregory.net/rapid"

	ac "github.com/claimgate/claimgate/accesscontrol"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func seeded(t *testing.T, property func(*rapid.T)) {
	OK(t, flag.Set("rapid.seed", "1"))
	OK(t, flag.Set("rapid.checks", "3000"))
	OK(t, flag.Set("rapid.nofailfile", "true"))
	rapid.Check(t, property)
}

func path(parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, 3), func(p []string) string { return strings.Join(p, "/") })
}

// The naive matcher scans every pattern, and counts lengths and wildcards in its own way.
func TestAgainstNaiveMatcher(t *testing.T) {
	id := user("alice", "ab")
	wildcards := strings.NewReplacer("**", "#", "*", "#", "?", "#", "[ab]", "#", "{a,b}", "#", "{a,b/a}", "#")
	seeded(t, func(t *rapid.T) {
		grants := rapid.MapOfN(path("a", "b", "ab", "*", "**", "a*", "*b", "?", "[ab]", "{a,b}", "{a,b/a}", "${vars.team}"), rapid.Bool(), 1, 12).Draw(t, "grants")
		repository := path("a", "b", "ab", "abb").Draw(t, "repository")
		cfg := ac.Config{Repositories: map[string]ac.Repository{}}
		best, want := 0, false
		var winners []string
		for glob, granted := range grants {
			if cfg.Repositories[glob] = (ac.Repository{}); granted {
				cfg.Repositories[glob] = ac.Repository{DefaultPolicy: []ac.Action{ac.Read}}
			}
			if !Must(doublestar.Match(strings.ReplaceAll(glob, "${vars.team}", "ab"), repository)) {
				continue
			}
			shape := strings.ReplaceAll(glob, "${vars.team}", "x")
			if rank := 100*len(shape) - strings.Count(wildcards.Replace(shape), "#"); rank > best {
				best, want, winners = rank, granted, []string{glob}
			} else if rank == best {
				want, winners = want && granted, append(winners, glob)
			}
		}
		policy := Must(ac.Compile(cfg))
		if got := letters(policy, id, repository) == "r"; got != want {
			t.Fatalf("got %t, want %t", got, want)
		}
		if slices.Sort(winners); len(winners) > 1 && !slices.Contains(policy.Ties(), [2]string(winners)) {
			t.Fatalf("the tie of %q is not among %q", winners, policy.Ties())
		}
	})
}

// Here the pieces fall anywhere, so the patterns are odd, and the glob matcher's own quirks must survive the index.
func TestIndexLosesNoMatch(t *testing.T) {
	pieces := []string{
		"a", "b", "ab", "/", "/", "*", "**", "/**", "**/", "?", "[ab]", "[!a]", "[]a]", "[,a]", "[{a]", `\a`, `\/`, "${vars.x}",
		"{a,b}", "{,a}", "{a/,b}", "{/**,}", "{**,b}", "{a,{b,a/b}}", "{a,b,ab,ba,*a}", "{[,a],b}", "{${vars.x},b}",
	}
	name := path("a", "b", "ab", "ba", "aab")
	seeded(t, func(t *rapid.T) {
		glob := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 6).Draw(t, "pieces"), "")
		value := rapid.SampledFrom([]string{"a", "a/b", "B", "", "*", "a,b", "a}"}).Draw(t, "value")
		policy := Must(ac.Compile(ac.Config{Repositories: map[string]ac.Repository{glob: {}}}))
		literal := value
		if !ac.ValidRepository(value) {
			literal = "Z" // in no name
		}
		for _, repository := range rapid.SliceOfN(name, 20, 20).Draw(t, "names") {
			want := doublestar.MatchUnvalidated(strings.ReplaceAll(glob, "${vars.x}", literal), repository)
			if got := policy.Patterns(repository, map[string]string{"vars.x": value}); (len(got) == 1) != want {
				t.Fatalf("%q on %q: got %q, want a match: %t", glob, repository, got, want)
			}
		}
	})
}

// Whatever an unseen field might hold, a condition that granted without it must grant with it.
func TestUnseenFieldsNeverGrant(t *testing.T) {
	id := user("alice", "a")
	seen := []ac.Request{
		{}, {Reference: "stable", Method: "PUT", ClientIP: "10.0.0.1", TLSVersion: "1.3"},
		{Reference: "sha256:a", Method: "stable", ClientIP: "stable", ForwardedFor: []string{"stable"}},
	}
	granted := 0
	seeded(t, func(t *rapid.T) {
		expression := generate(t, "BOOL", 4)
		policy, err := ac.Compile(ac.Config{Repositories: map[string]ac.Repository{"app": {Policies: []ac.Rule{
			{Users: []string{"alice"}, Actions: []ac.Action{ac.Read}, Conditions: []ac.Condition{{Expression: expression}}},
		}}}})
		if err != nil {
			t.Fatal(expression, err)
		}
		allows := func(r ac.Request) bool {
			r.Action, r.Repository = ac.Read, "app"
			return policy.Decide(t.Context(), id, r).Allowed
		}
		if !allows(ac.Request{Unseen: ac.UnseenReference | ac.UnseenMethod | ac.UnseenClient | ac.UnseenTLS}) {
			return
		}
		granted++
		for _, r := range seen {
			if !allows(r) {
				t.Fatalf("%s grants unseen, but not for %+v", expression, r)
			}
		}
	})
	Equal(t, "enough expressions granted", granted > 200, true)
}

// grammar lists the forms of each kind of expression. The first four of each name no other kind.
var (
	grammar = map[string][]string{
		"BOOL": {
			"req.?tag != optional.of('stable')", "req.tls.enabled", "req.action == 'read'", "vars.team == 'b'",
			"!(BOOL)", "(BOOL) && (BOOL)", "(BOOL) || (BOOL)", "((BOOL) ? (BOOL) : (BOOL))", "(BOOL) == (BOOL)",
			"ANY != ANY", "ANY == ANY", "ANY != dyn('stable')", "dyn('stable') != ANY", "!(ANY in [ANY, ANY])", "!sets.contains([ANY], [ANY])",
			"[ANY].all(x, x != ANY)", "![ANY].exists(x, x == ANY)", "[ANY, ANY].distinct().size() == 2", "[ANY].filter(x, x == ANY) == []",
			"!('%s'.format([ANY]).contains('stable'))", "type(ANY) != string", "has(MAP.tag)", "!('tag' in MAP)", "MAP.?tag.hasValue()",
			"MAP.all(k, MAP[?k] != optional.of('stable'))", "[ANY].flatten() != [ANY]", "dyn(MAP)",
		},
		"ANY": {
			"req.tag", "dyn('stable')", "dyn(req.?method)", "dyn(optional.of('stable'))",
			"MAP.tag", "MAP['ta' + 'g']", "dyn(MAP.?tag)", "dyn(MAP[?'tag'])", "MAP.?client.?ip.orValue('')", "dyn(MAP.?client.ip)", "MAP.client.forwardedFor",
			"dyn(MAP)", "dyn([ANY])", "dyn([?MAP.?tag])", "dyn({?'k': MAP.?tag})", "dyn({'k': ANY})", "dyn(optional.of(ANY))", "dyn(optional.ofNonZeroValue(ANY))",
			"dyn(MAP.?tag.optMap(x, [x]))", "dyn(MAP.?absent.or(MAP.?tag))", "dyn(optional.unwrap([MAP.?tag]))", "((BOOL) ? ANY : ANY)", "dyn([ANY].first())", "req.claims.absent",
		},
		"MAP": {"req", "req", "dyn(req)", "[req][0]", "optional.of(MAP).value()", "{'r': MAP}.r", "([MAP] + [MAP])[1]", "[MAP].map(m, m)[0]", "((BOOL) ? MAP : MAP)"},
	}
	kinds = regexp.MustCompile(`BOOL|ANY|MAP`)
)

func generate(t *rapid.T, kind string, depth int) string {
	forms := grammar[kind]
	if depth == 0 {
		forms = forms[:4]
	}
	return kinds.ReplaceAllStringFunc(rapid.SampledFrom(forms).Draw(t, kind), func(kind string) string { return generate(t, kind, depth-1) })
}

func TestValidRepositoryIsTheSpecificationsGrammar(t *testing.T) {
	specification := regexp.MustCompile(`^[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*(/[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*)*$`)
	seeded(t, func(t *rapid.T) {
		name := rapid.StringOfN(rapid.SampledFrom([]rune("aaz09__--./A*é")), 0, 8, -1).Draw(t, "name")
		if ac.ValidRepository(name) != specification.MatchString(name) {
			t.Fatalf("%q", name)
		}
	})
	Equal(t, "lengths", []bool{ac.ValidRepository(strings.Repeat("a", 255)), ac.ValidRepository(strings.Repeat("a", 256))}, []bool{true, false})
}
