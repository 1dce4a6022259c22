package inspect

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
)

// PatternPath returns how verdicts name a key of accessControl.repositories. The names of its rules start with that.
func PatternPath(glob string) string { return fmt.Sprintf("%s%q]", patternPrefix, glob) }

const patternPrefix = "repositories["

// byPattern reports whether a pattern of accessControl, or a rule of one, gave v.
func byPattern(v door.Verdict) bool { return strings.HasPrefix(v.Rule, patternPrefix) }

// Rules names every rule that can allow a request, as a verdict would.
func (e *Explainer) Rules() []string {
	var rules []string
	if policy := e.env.Config.HTTP.AccessControl; policy != nil {
		for _, glob := range slices.Sorted(maps.Keys(policy.Repositories)) {
			rules = append(rules, e.rulesOf(glob)...)
		}
		if policy.AdminPolicy != nil {
			rules = append(rules, "adminPolicy")
		}
	}
	for _, spec := range e.env.Config.Specs {
		if spec.On {
			rules = append(rules, spec.Rules...)
		}
	}
	return rules
}

func (e *Explainer) rulesOf(glob string) (rules []string) {
	repository, path := e.env.Config.HTTP.AccessControl.Repositories[glob], PatternPath(glob)
	for i := range repository.Policies {
		rules = append(rules, fmt.Sprintf("%s.policies[%d]", path, i))
	}
	if len(repository.DefaultPolicy) > 0 {
		rules = append(rules, path+".defaultPolicy")
	}
	if len(repository.AnonymousPolicy) > 0 {
		rules = append(rules, path+".anonymousPolicy")
	}
	return rules
}

// TiedRules returns the rules of the patterns that had to allow l too, besides the one whose rule v names.
// A verdict does not say which of them took part, so any may have.
func (e *Explainer) TiedRules(l audit.Line, v door.Verdict) (rules []string) {
	if !byPattern(v) {
		return nil
	}
	placeholders := map[string]string{"username": v.Identity.Username()}
	for name := range v.Identity.Vars() {
		placeholders["vars."+name] = v.Identity.Var(name)
	}
	for _, glob := range e.env.Policy.Patterns(l.Asked.Repository, placeholders) {
		if !strings.HasPrefix(v.Rule, PatternPath(glob)) {
			rules = append(rules, e.rulesOf(glob)...)
		}
	}
	return rules
}
