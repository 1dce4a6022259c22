package lint

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/internal/inspect/glob"
)

const (
	deadForm    = "no repository name has %q there, so %s neither grants nor locks anything%s"
	missesStem  = "it matches %s but not %q, where %s; if it should, add an entry for that name"
	missesDepth = "it matches %s but not %q, where %s; ** crosses slashes only as a whole component, as in a/**/b"
	lacksDollar = "%s is no placeholder, and matches only that very text; write $%[1]s"
)

var (
	notLiteral      = regexp.MustCompile(`\$\{[^}]*\}|\[[^\]]*\]`)
	neverInName     = regexp.MustCompile(`[^a-z0-9._/*?\\-]|^/|//|/$`)
	strayJoiner     = regexp.MustCompile(`(?:^|/)[._-]+|[._-]+(?:/|$)|[._-]*\.[._-]+|[_-]+\.|_+-|-+_|___`)
	barePlaceholder = regexp.MustCompile(`(?:^|[^$])(\{(?:username|vars\.\w+)\})`)
)

// checkMatching finds patterns that do not match the names that they seem to.
func (l *linter) checkMatching(p *policy) {
	for _, pattern := range p.patterns {
		forms, _ := pattern.Forms()
		if i := slices.IndexFunc(forms, glob.Form.Dead); i >= 0 && !l.full(deadForm) {
			l.reportDeadForm(p, forms[i])
		}
		for _, form := range forms {
			if l.checkStems(p, form) || l.checkDepths(p, form) {
				break
			}
		}
		if strings.Contains(pattern.Text, "{") {
			if match := barePlaceholder.FindStringSubmatch(pattern.Text); match != nil {
				l.warn(patternPath(pattern.Text), lacksDollar, match[1])
			}
		}
	}
}

func (l *linter) reportDeadForm(p *policy, form glob.Form) {
	text, what := form.String(), "this"
	if text != form.Text {
		what = fmt.Sprintf("its alternative %q", text)
	}
	literal := notLiteral.ReplaceAllString(text, "x")
	stray := cmp.Or(neverInName.FindString(literal), strayJoiner.FindString(literal), text)

	var effect string
	meant, _ := glob.Parse(strings.Trim(strings.ToLower(strings.Join(strings.Fields(text), "")), "/")).Forms()
	if examples := meant[0].Examples(p.samples); len(examples) > 0 && !form.Matches(examples[0].Name, examples[0].Values) {
		effect = fmt.Sprintf("; for %s, %s", examples[0], p.outcome(examples[0]))
	}
	l.warn(patternPath(form.Text), deadForm, stray, what, effect)
}

// checkStems reports whether it has warned of a name such as prod for prod*/**.
func (l *linter) checkStems(p *policy, form glob.Form) bool {
	// An entry that is for the stem and not for its neighbours is a remedy too.
	return l.reportMissed(p, form, missesStem, form.MissedStems(p.samples), func(other *glob.Pattern, matched []glob.Example) bool {
		return p.alike(form.Pattern, other) || !matchesAll(other, matched[len(matched)-1:])
	})
}

// checkDepths reports whether it has warned of a name such as prod/app for prod**.
func (l *linter) checkDepths(p *policy, form glob.Form) bool {
	return l.reportMissed(p, form, missesDepth, form.MissedDepths(p.samples), func(other *glob.Pattern, _ []glob.Example) bool {
		return p.alike(form.Pattern, other)
	})
}

// reportMissed warns of the first missed name for which no other entry mends matters, and reports whether there is one.
func (l *linter) reportMissed(p *policy, form glob.Form, format string, missed []glob.Example, mends func(other *glob.Pattern, matched []glob.Example) bool) bool {
	if len(missed) == 0 || l.full(format) {
		return false
	}
	matched := p.examples(form)
	for _, e := range missed {
		if len(matched) > 0 && !slices.ContainsFunc(p.deciding(e), func(text string) bool { return mends(p.byText[text], matched) }) {
			l.warn(patternPath(form.Text), format, matched[0], e.Name, p.outcome(e))
			return true
		}
	}
	return false
}
