package lint

import (
	"fmt"
	"maps"
	"slices"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/inspect/glob"
)

const repositoriesPath = "http.accessControl.repositories"

// policy is an accessControl section that compiles.
type policy struct {
	*ac.Config
	compiled *ac.Policy
	patterns []*glob.Pattern // by their text
	byText   map[string]*glob.Pattern
	rules    map[*glob.Pattern]*ac.Repository
	// crowded remembers the names for which many patterns are tied, since each of them may ask.
	crowded map[string][]string
	// fillers holds, for each placeholder that a token can fill, the expressions that do.
	fillers map[string][]source
	// samples holds a value that a token can have, where the usual sample is none.
	samples glob.Values
	// incomplete is set once a limit has cut a search for overlaps short.
	incomplete bool
}

func newPolicy(cfg *ac.Config, compiled *ac.Policy) *policy {
	p := &policy{
		Config: cfg, compiled: compiled, crowded: map[string][]string{},
		byText: make(map[string]*glob.Pattern, len(cfg.Repositories)), rules: make(map[*glob.Pattern]*ac.Repository, len(cfg.Repositories)),
		fillers: map[string][]source{}, samples: glob.Values{},
	}
	for _, text := range slices.Sorted(maps.Keys(cfg.Repositories)) {
		pattern := glob.Parse(text)
		p.patterns, p.byText[text], p.rules[pattern] = append(p.patterns, pattern), pattern, new(cfg.Repositories[text])
	}
	return p
}

func patternPath(text string) string { return fmt.Sprintf("%s[%q]", repositoriesPath, text) }

// deciding asks the policy itself. The result is sorted.
func (p *policy) deciding(e glob.Example) []string {
	key := e.Name + " " + glob.Describe(e.Values)
	patterns, ok := p.crowded[key]
	if !ok {
		if patterns = p.compiled.Patterns(e.Name, e.Values); len(patterns) > 16 {
			p.crowded[key] = patterns
		}
	}
	return patterns
}

func (p *policy) decides(pattern *glob.Pattern, e glob.Example) bool {
	_, found := slices.BinarySearch(p.deciding(e), pattern.Text)
	return found
}

// examples returns those of a form that some token can meet.
func (p *policy) examples(form glob.Form) []glob.Example {
	return slices.DeleteFunc(form.Examples(p.samples), func(e glob.Example) bool { return !p.possible(e.Values) })
}

// possible is false if no token can have one of the values. It gives the benefit of the doubt to a value that only stands for any.
func (p *policy) possible(values glob.Values) bool {
	for name, value := range values {
		sources := p.fillers[name]
		standsForAny := value == glob.AnyValue || value == glob.SampleValue(name) || value == p.samples[name]
		if len(sources) == 0 || !standsForAny && len(sources) <= maxSourcesPerText && !anyYields(sources, value) {
			return false
		}
	}
	return true
}

// example returns a name that pattern decides, for a caller with the given values.
func (p *policy) example(pattern *glob.Pattern, given glob.Values) (glob.Example, bool) {
	forms, _ := pattern.Forms()
	for _, form := range forms {
		for _, e := range form.Examples(given) {
			if p.decides(pattern, e) {
				return e, true
			}
		}
	}
	return glob.Example{}, false
}

func (p *policy) isLock(pattern *glob.Pattern) bool { return givesNothing(p.rules[pattern]) }

func givesNothing(entry *ac.Repository) bool {
	return len(entry.DefaultPolicy)+len(entry.AnonymousPolicy) == 0 &&
		!slices.ContainsFunc(entry.Policies, func(r ac.Rule) bool { return len(r.Actions) > 0 && len(r.Users)+len(r.Groups) > 0 })
}

// alike reports whether it makes no difference which of the two decides.
func (p *policy) alike(a, b *glob.Pattern) bool {
	first, second := p.rules[a], p.rules[b]
	if givesNothing(first) && givesNothing(second) {
		return true
	}
	return slices.Equal(first.DefaultPolicy, second.DefaultPolicy) && slices.Equal(first.AnonymousPolicy, second.AnonymousPolicy) &&
		slices.EqualFunc(first.Policies, second.Policies, sameRule)
}

func sameRule(a, b ac.Rule) bool {
	return slices.Equal(a.Users, b.Users) && slices.Equal(a.Groups, b.Groups) && slices.Equal(a.Actions, b.Actions) && slices.Equal(a.Conditions, b.Conditions)
}

// outcome says what holds for an example.
func (p *policy) outcome(e glob.Example) string {
	if deciding := p.deciding(e); len(deciding) > 0 {
		return fmt.Sprintf("%q decides", deciding[0])
	}
	return "no pattern matches"
}

func matchesAll(pattern *glob.Pattern, examples []glob.Example) bool {
	return !slices.ContainsFunc(examples, func(e glob.Example) bool { return !pattern.Matches(e.Name, e.Values) })
}
