package lint_test

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bmatcuk/doublestar/v4"
	"pgregory.net/rapid"

	. "github.com/claimgate/claimgate/internal/testkit"
)

// A longer pattern that opens some names of a lock must be reported, with a true example, unless it lies within the lock.
func TestEveryBrokenLockIsFound(t *testing.T) {
	OK(t, flag.Set("rapid.seed", "1"))
	OK(t, flag.Set("rapid.checks", "400"))
	OK(t, flag.Set("rapid.nofailfile", "true"))
	names := []string{"a", "b", "ab", "c"}
	for i := 0; strings.Count(names[i], "/") < 3; i++ {
		for _, component := range names[:4] {
			names = append(names, names[i]+"/"+component)
		}
	}
	patterns := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "ab", "*", "**", "a*", "?b"}), 1, 3), func(parts []string) string {
		return strings.Join(slices.Compact(parts), "/")
	})
	example, broken := regexp.MustCompile(`this lock is outranked.* decides "(.*?)"`), 0
	rapid.Check(t, func(rt *rapid.T) {
		pair := rapid.SliceOfNDistinct(patterns, 2, 2, func(text string) int { return len(text) }).Draw(rt, "patterns")
		slices.SortFunc(pair, func(a, b string) int { return len(a) - len(b) })
		lock, open := pair[0], pair[1]
		inBoth := func(name string) bool {
			return doublestar.MatchUnvalidated(lock, name) && doublestar.MatchUnvalidated(open, name)
		}
		outside := func(name string) bool { return doublestar.MatchUnvalidated(open, name) && !inBoth(name) }
		found := example.FindStringSubmatch(warningsOf(t, oneIssuer+repositories(fmt.Sprintf("'%s': {}, '%s': W", lock, open))))
		if found != nil && !inBoth(found[1]) {
			rt.Fatalf("the example %q is wrong", found[1])
		}
		if slices.ContainsFunc(names, inBoth) && slices.ContainsFunc(names, outside) {
			if broken++; found == nil {
				rt.Fatalf("no warning for %q", names[slices.IndexFunc(names, inBoth)])
			}
		}
	})
	Equal(t, "enough locks were broken", broken > 40, true)
}
