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

func TestValidRepositoryIsTheSpecificationsGrammar(t *testing.T) {
	grammar := regexp.MustCompile(`^[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*(/[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*)*$`)
	seeded(t, func(t *rapid.T) {
		name := rapid.StringOfN(rapid.SampledFrom([]rune("aaz09__--./A*é")), 0, 8, -1).Draw(t, "name")
		if ac.ValidRepository(name) != grammar.MatchString(name) {
			t.Fatalf("%q", name)
		}
	})
	Equal(t, "lengths", []bool{ac.ValidRepository(strings.Repeat("a", 255)), ac.ValidRepository(strings.Repeat("a", 256))}, []bool{true, false})
}
