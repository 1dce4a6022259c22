package glob_test

import (
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/inspect/glob"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func joined(separator string, most int, pieces ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, most), func(p []string) string { return strings.Join(p, separator) })
}

// Whatever the policy does with a name, this package's reading must allow for.
func TestAgreesWithThePolicy(t *testing.T) {
	OK(t, flag.Set("rapid.seed", "1"))
	OK(t, flag.Set("rapid.checks", "1500"))
	OK(t, flag.Set("rapid.nofailfile", "true"))
	texts := joined("", 4, "a", "b", "/", "-", "*", "**", "/**", "**/", "?", "[ab]", "[!a]", "[]a]", `\a`, "{a,b}", "{,a}", "{/**,}", "{**,{b,a/b}}", "${vars.x}", "{${username},b}")
	names := joined("/", 3, "a", "b", "ab", "a-b")
	rapid.Check(t, func(t *rapid.T) {
		pair := rapid.SliceOfNDistinct(texts, 2, 2, rapid.ID).Draw(t, "patterns")
		a, b := glob.Parse(pair[0]), glob.Parse(pair[1])
		policy := Must(accesscontrol.Compile(accesscontrol.Config{Repositories: map[string]accesscontrol.Repository{a.Text: {}, b.Text: {}}}))
		values := glob.Values{"vars.x": names.Draw(t, "x"), "username": rapid.SampledFrom([]string{"a", "A"}).Draw(t, "username")}
		overlap := false
		new(glob.Search).Overlaps([]*glob.Pattern{a.For(values)}, []*glob.Pattern{b.For(values)}, func(_, _ glob.Form, _ string) bool {
			overlap = true
			return false
		})
		for _, name := range rapid.SliceOfN(names, 15, 15).Draw(t, "names") {
			matchA, matchB := a.Matches(name, values), b.Matches(name, values)
			deciding := policy.Patterns(name, values)
			if slices.Contains(deciding, a.Text) != (matchA && (!matchB || a.Rank >= b.Rank)) {
				t.Fatalf("%q decide %q", deciding, name)
			}
			if matchA && matchB && !overlap {
				t.Fatalf("no overlap was found, but both match %q", name)
			}
			bindings, all := a.Bindings(name, nil)
			fits := slices.ContainsFunc(bindings, func(bound glob.Values) bool {
				merged := maps.Clone(values)
				maps.Copy(merged, bound)
				return maps.Equal(merged, values)
			})
			if all && fits != matchA {
				t.Fatalf("%q has the bindings %q", name, bindings)
			}
		}
	})
}
